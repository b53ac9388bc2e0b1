"""A campaign: the points to measure, on which engine, and when to stop."""

import hashlib
import itertools
import math
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Literal

import msgspec
from msgspec import Struct
from msgspec.structs import replace

from transceiver.emulator.channel.profiles import standard_name
from transceiver.experiments.axes import MAX_POINTS, column
from transceiver.metrics.counter import ErrorCounter
from transceiver.metrics.intervals import ErrorRate
from transceiver.metrics.records import FrameRecord, SlotRecord
from transceiver.runtime.calibration import calibration_of
from transceiver.runtime.resolve import profile_of, resolve
from transceiver.settings.load import changed
from transceiver.settings.phy_config import phy_config
from transceiver.settings.schema import Settings
from transceiver.settings.settings_file import flatten
from transceiver.support.errors import InputError
from transceiver.support.files import reading
from transceiver.support.plugin_files import is_plugin, split

Engine = Literal["block", "link", "radio"]
MAX_TAP_SAMPLES = 1 << 27
"""Taps times a burst's AFDM samples. The block model holds 16 bytes for each."""

_BLOCK_ONLY = ("experiment.frame", "experiment.knowledge", "experiment.strongest_atoms", "experiment.truncation")
_NOT_IN_BLOCK = (
    "frontend.",
    "channel.frontend",
    "channel.timing_offset",
    "channel.frequency_offset",
    "channel.interferer",
    "radio.tx_gain",
    "radio.rx_gain",
    "radio.backoff",
    "radio.oversampling",
    "radio.calibration",
)
_RADIO_ONLY = ("radio.", "control.", "run.realtime")
_EMULATED_RADIO = ("radio.frequency", *_NOT_IN_BLOCK)
# What the BS can change between two frames without telling the UE.
_RADIO_AXES = ("radio.tx_gain", "link.precoder", "link.estimator", "link.omp_atoms", "link.solver", "link.predict")
# Fewer frames than this can look precise by having met no fade.
_MIN_FRAMES, _MIN_CORRELATED = 100, 1000


class Point(Struct, frozen=True):
    """One row of the results: its leading columns, and its resolved settings. `run.frames` is its budget."""

    labels: dict[str, Any]
    settings: Settings


class Campaign(Struct, frozen=True):
    """`precision` is the half-width of the BER's interval, over the BER, at which a point may stop."""

    engine: Engine
    precision: float
    points: list[Point]
    swept: dict[str, list[Any]] = {}


def values_of(settings: Settings) -> dict[str, Any]:
    return flatten(msgspec.to_builtins(settings))


def signature(settings: Settings, *ignored: str) -> tuple[Any, ...]:
    """A value that is equal for settings which differ only in keys that begin with one of `ignored`."""
    return tuple(value for name, value in values_of(settings).items() if not name.startswith(ignored))


def plan_campaign(base: Settings, axes: Mapping[str, list[Any]], engine: Engine, precision: float) -> Campaign:
    """Every combination of the `axes`. Raises InputError if any of them cannot run."""
    if not 0 <= precision <= 1:
        raise InputError(f"--precision cannot be {precision:g}. Give a share from 0 to 1, such as 0.1 for ±10 %.")
    swept = {name: values for name, values in axes.items() if len(values) > 1}
    if (count := math.prod(map(len, swept.values()))) > MAX_POINTS:
        raise InputError(f"this sweep has {count:,} points, and the limit is {MAX_POINTS:,}. Split it.")
    if engine == "radio" and (fixed := [name for name in swept if name not in _RADIO_AXES]):
        raise InputError(f"{fixed[0]} cannot be swept on radios. These can: {', '.join(_RADIO_AXES)}.")
    base = changed(base, {name: values[0] for name, values in axes.items()}, exact=True)
    level = "radio.tx_gain" if engine == "radio" else "channel.snr"
    shown = dict.fromkeys([level, *swept, "link.precoder"])
    # The level changes fastest, so that each curve is a run of rows.
    names = sorted(swept, key=lambda name: name == level)
    points = []
    for values in itertools.product(*(swept[name] for name in names)):
        settings = changed(base, dict(zip(names, values, strict=True)), exact=True)
        typed = values_of(settings)
        points.append(Point({column(name): typed[name] for name in shown}, runnable(settings, engine)))
    return Campaign(engine, precision, points, swept)


def runnable(settings: Settings, engine: Engine) -> Settings:
    """The resolved settings. Raises InputError if the engine would ignore one of them."""
    usual, experiment = values_of(Settings()), settings.experiment
    for name in (name for name, value in values_of(settings).items() if value != usual[name]):
        if engine != "radio" and name.startswith(_RADIO_ONLY) and name not in _EMULATED_RADIO:
            raise InputError(f"{name} is for a sweep on radios. Add --engine radio, or leave it out.")
        if engine != "block" and name in _BLOCK_ONLY:
            raise InputError(f"{name} needs the block model. Use --engine block, or leave it out.")
        if engine == "block" and name.startswith(_NOT_IN_BLOCK):
            raise InputError(f"the block model has no radios, so {name} would do nothing. Use --engine link.")
    if engine == "radio" and experiment.direction == "uplink":
        raise InputError("a sweep on radios steps the BS's gain, so experiment.direction must be downlink.")
    if experiment.frame != "paper" and (experiment.strongest_atoms or experiment.truncation is not None):
        raise InputError("experiment.strongest_atoms and experiment.truncation need experiment.frame=paper. Set that.")
    root, settings = settings.waveform.pilot_root, resolve(settings, in_sweep=True)
    if engine == "block":
        _check_block_size(settings)
    if experiment.frame == "paper":
        # Its window is narrower than the link's, so another root may suit it best.
        settings = changed(settings, {"waveform.pilot_root": root})
    # A worker on a cluster has another working folder.
    if not standard_name(settings.channel.profile):
        settings = changed(settings, {"channel.profile": str(Path(settings.channel.profile).absolute())})
    if calibration_of(settings):
        path = Path(settings.radio.calibration or "").absolute()
        settings = replace(settings, radio=replace(settings.radio, calibration=str(path)))
    return settings


def _check_block_size(settings: Settings) -> None:
    """A path between two samples fills every tap of the estimator's window."""
    config = phy_config(settings)
    burst = max(config.uplink.length, config.downlink.length)
    if config.taps * burst > MAX_TAP_SAMPLES and not profile_of(settings).has_whole_delays:
        raise InputError(
            f"{config.taps} taps times a burst of {burst:,} samples is over the block model's limit of "
            f"{MAX_TAP_SAMPLES:,}. Lower link.taps, or shorten the bursts."
        )


def file_digests(points: list[Settings]) -> dict[str, str]:
    """The SHA-256 of each plug-in, channel and calibration file that resolved settings name."""
    paths = set()
    for settings in points:
        paths |= {split(name)[0] for name in (settings.link.estimator, settings.link.precoder) if is_plugin(name)}
        paths |= {Path(name or "") for name in (settings.channel.profile, settings.radio.calibration)}
    with reading(Path(), "Every worker needs that file at that path."):
        return {
            str(path): hashlib.sha256(path.read_bytes()).hexdigest() for path in sorted(paths) if path.is_absolute()
        }


@dataclass(kw_only=True)
class PointProgress(ErrorCounter):
    """A point's counts, with the rule that stops it.

    Attributes:
        correlated: whether frames close in time may fade together.
        budget: the most frames to run.
        trouble: why there was no link, in the latest batch that had none.
    """

    correlated: bool
    budget: int
    trouble: str | None = None
    done: bool = False

    @classmethod
    def of(cls, settings: Settings, on_radios: bool = False) -> "PointProgress":
        config, experiment = phy_config(settings), settings.experiment
        bits = (config.uplink if experiment.direction == "uplink" else config.downlink).bits
        if experiment.frame == "paper":
            bits = settings.frame.downlink_symbols * config.downlink.row_bits
        return cls(ErrorRate(bits), correlated=on_radios or settings.channel.redraw != 1, budget=settings.run.frames)

    def interval(self) -> tuple[float, float]:
        # No errors say nothing of how long a fade lasts, but the measured levels can show that there was none.
        steady = self.weakest is not None and not self.lost and self.weakest > 0.5 * self.signal / self.frames
        return self.rate.interval(self.correlated and not (steady and self.rate.errors == 0))

    def frames_left(self, precision: float) -> int:
        """0 if the budget is spent or the precision is met. Otherwise a guess at how many more that takes."""
        needed = float(self.budget)
        if precision and self.rate.errors and self.delivered >= (_MIN_CORRELATED if self.correlated else _MIN_FRAMES):
            low, high = self.interval()
            needed = min(needed, self.frames * ((high - low) / (2 * self.ber * precision)) ** 2)
        return max(math.ceil(needed) - self.frames, 0)


def counted_slot(record: FrameRecord, direction: str) -> SlotRecord:
    """The slot whose errors a point counts. A fallback is the whole frame's, since one estimate serves both slots."""
    slot = record.uplink if direction == "uplink" else record.downlink
    slot.fallback |= record.downlink.fallback
    return slot
