"""The checks of `afdm doctor`. Each one that fails comes with its fix."""

import time
from collections.abc import Iterator
from contextlib import closing
from importlib import import_module
from pathlib import Path
from typing import Literal

import numpy as np
import zmq
from msgspec import Struct
from msgspec.structs import replace

from transceiver.radio.base import Radio, RadioInfo, Tuning
from transceiver.radio.hardware.libraries import MODULE_FIXES, load_pyadi, load_soapy
from transceiver.radio.tuning import tuning_of
from transceiver.runtime.radios import open_radio, timing_warnings
from transceiver.settings.phy_config import phy_config
from transceiver.settings.schema import Settings
from transceiver.support import signals
from transceiver.support.addresses import radio_address
from transceiver.support.errors import InputError, LinkError

# SoapyPlutoSDR hides its losses, so they show only against the wall clock. Block edges account for less than this.
_MIN_SHARE = 0.99
FORMAT = 1
_PACKAGES = ("numpy", "scipy", "numba", "osqp", "zmq", "msgspec")
_REINSTALL = "Run `pip install --force-reinstall .` in afdm's folder."
_STREAM_S, _TRIALS = 2.0, 40


class StreamTrial(Struct, frozen=True):
    """`share` is the samples that arrived over those that the wall clock expects. None in lock-step."""

    share: float | None
    losses: dict[str, int]

    @property
    def clean(self) -> bool:
        return not any(self.losses.values()) and (self.share is None or self.share >= _MIN_SHARE)

    def __str__(self) -> str:
        counts = ", ".join(f"{name.replace('_', ' ')}: {count}" for name, count in self.losses.items() if count)
        rate = "its clock is virtual" if self.share is None else f"{self.share:.1%} of the rate arrived"
        return f"{rate}; {counts or 'no loss was reported'}"


def try_streaming(radio: Radio, tuning: Tuning, seconds: float) -> StreamTrial:
    step, first, began = round(tuning.sample_rate / 50), radio.now(), time.monotonic()
    for start in range(first, first + round(seconds * tuning.sample_rate), step):
        radio.read(start, step)
        radio.events()
    share = (radio.now() - first) / (time.monotonic() - began) / tuning.sample_rate
    return StreamTrial(None if radio.info.lockstep else share, radio.info.details["losses"])


class Check(Struct, frozen=True):
    """A `note` is about something that these settings do not need, and does not fail the command."""

    name: str
    state: Literal["ok", "note", "failed"]
    finding: str
    fix: str = ""


class Doctor:
    """Examines this host, and the radio if the settings name one.

    Attributes:
        radio: what the radio said about itself, once it has been opened.
    """

    def __init__(self, settings: Settings) -> None:
        self._settings = settings
        self._backend, self._arguments = radio_address(settings.radio.device)
        self.radio: RadioInfo | None = None

    def checks(self) -> Iterator[Check]:
        """In order. Some take seconds."""
        yield (packages := _packages())
        yield self._curve()
        libraries = [*self._soapy(), self._pyadi()]
        yield from libraries
        if self._backend != "emulator" and not any(check.state == "failed" for check in libraries):
            yield from self._radio()
        if packages.state == "ok":
            yield from self._computing()

    def _curve(self) -> Check:
        if zmq.has("curve"):
            return Check("control keys", "ok", f"libzmq {zmq.zmq_version()} has CURVE")
        fix = "Run `pip install --force-reinstall --only-binary :all: pyzmq`."
        return Check("control keys", _lacking(bool(self._settings.control.keys)), "libzmq has no CURVE", fix)

    def _soapy(self) -> Iterator[Check]:
        try:
            soapy = load_soapy()
        except LinkError as error:
            yield _from_error("SoapySDR", error, self._backend == "soapy")
            return
        yield Check("SoapySDR", "ok", soapy.getLibVersion())
        modules = [Path(path).name for path in soapy.listModules()]
        for driver, fix in MODULE_FIXES.items():
            name = f"{driver} module"
            if found := [module for module in modules if driver in module.lower()]:
                yield Check(name, "ok", found[0])
            else:
                yield Check(name, _lacking(self._arguments.get("driver") == driver), "not installed", fix)

    def _pyadi(self) -> Check:
        try:
            adi, iio = load_pyadi()
        except LinkError as error:
            return _from_error("pyadi-iio", error, self._backend == "pyadi")
        return Check("pyadi-iio", "ok", f"{adi.__version__}, with libiio {iio.version[0]}.{iio.version[1]}")

    def _radio(self) -> Iterator[Check]:
        # With --transmit the transmit stream runs too, with zeros in it, at the lowest gain.
        tuning = replace(tuning_of(self._settings), tx_gain=None)
        step = "radio"
        try:
            with closing(open_radio(self._settings, "bs", tuning)) as radio:
                self.radio = info = radio.info
                step = "sustained rate"
                with signals.deferred():
                    trial = try_streaming(radio, tuning, _STREAM_S)
                signals.check()
        except (InputError, LinkError) as error:
            yield _from_error(step, error, needed=True)
            return
        facts, received = info.details, info.details["rx"]
        channels = f" of {facts['channels']} channels" if "channels" in facts else ""
        yield Check(
            "radio",
            "ok",
            f"{'virtual ' * facts['virtual']}{facts['model']} {info.serial}, receiving on {received['antenna']}"
            f"{channels} at {received['frequency'] / 1e6:.3f} MHz and {received['sample_rate'] / 1e6:.4g} MS/s",
        )
        yield Check("references", "ok", ", ".join(_reference(kind, **its) for kind, its in facts["references"].items()))
        firmware = f"{facts['firmware'] or 'unknown version'}, {'with' if info.timestamps else 'without'} timestamps"
        fix = " ".join(timing_warnings(self._settings, info))
        yield Check("firmware", "failed" if fix else "ok", firmware, fix[:1].upper() + fix[1:])
        ways = "both streams" if self._settings.radio.transmit else "receiving only (--transmit tries both streams)"
        fix = "Lower waveform.spacing or --subcarriers, give the radio a USB controller of its own, or free the host."
        yield Check("sustained rate", "ok" if trial.clean else "failed", f"{ways}: {trial}", "" if trial.clean else fix)

    def _computing(self) -> Iterator[Check]:
        began = time.perf_counter()
        try:
            from transceiver.link.user_equipment import compile_radio_path
            from transceiver.runtime.realtime import DryRun

            compile_radio_path(config := phy_config(self._settings))
            (dry_run := DryRun(config)).compile()
        except Exception as error:
            fix = f"Point NUMBA_CACHE_DIR at an empty folder. If that does not help: {_REINSTALL}"
            yield Check("kernels", "failed", f"{type(error).__name__}: {str(error).strip()[:200]}", fix)
            return
        yield Check("kernels", "ok", f"ready in {time.perf_counter() - began:.1f} s")
        times_s = [slot.turnaround_s or 0.0 for trial in range(2, _TRIALS) for slot in dry_run.step(trial).downlinks]
        computing_s = float(np.percentile(times_s, 95))
        on_the_clock = self._backend != "emulator" or self._settings.run.realtime
        radio_s = self.radio.details["latency_s"] if self.radio else 0.0
        asked_s = self._settings.link.lead
        lead_s = config.least_lead_s if config.cycle else asked_s or 0.0
        finding = (
            f"{1e3 * computing_s:.1f} ms to compute at p95, and at least {1e3 * radio_s:.1f} ms in the radio, "
            + ("which --lead auto will cover" if asked_s is None else f"of a lead of {1e3 * lead_s:.4g} ms")
        )
        if asked_s is None or computing_s + radio_s <= lead_s:
            yield Check("turnaround", "ok", finding)
        else:
            fix = f"Use --lead {np.ceil(1.5e3 * (computing_s + radio_s)):.0f}ms"
            fix += "." if config.cycle else ", or fewer frame.downlink_symbols."
            yield Check("turnaround", _lacking(on_the_clock), finding, fix)
        if cycle_s := self._settings.frame.cycle:
            # No lead helps a BS that needs longer for a cycle than the cycle lasts.
            finding = f"at least {1e3 * np.mean(times_s):.2f} ms to compute, in each cycle of {1e3 * cycle_s:g} ms"
            if np.mean(times_s) <= cycle_s:
                yield Check("cycle", "ok", finding)
            else:
                fix = "Lengthen --cycle, lower waveform.spacing, or use --precoder mmse."
                yield Check("cycle", _lacking(on_the_clock), finding, fix)


def _reference(kind: str, source: str, locked: bool | None) -> str:
    state = " and locked" if locked else "" if source in ("internal", "none") else " but not checked"
    return f"{kind} {source}{state}"


def _lacking(needed: bool) -> Literal["note", "failed"]:
    return "failed" if needed else "note"


def _from_error(name: str, error: Exception, needed: bool) -> Check:
    """Our messages give the cause in their first sentence, and the fix in the rest."""
    cause, _, fix = str(error).partition(". ")
    return Check(name, _lacking(needed), cause, fix)


def _packages() -> Check:
    try:
        return Check("packages", "ok", ", ".join(f"{name} {import_module(name).__version__}" for name in _PACKAGES))
    except ImportError as error:
        return Check("packages", "failed", str(error), _REINSTALL)
