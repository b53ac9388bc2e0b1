"""Run the emulator, the BS and the UE as three processes on free local ports."""

import contextlib
import queue
import subprocess
import tempfile
import threading
import time
from collections.abc import Callable
from pathlib import Path

import msgspec
from msgspec.structs import replace

from transceiver.link.calibration_file import Calibration
from transceiver.metrics.reporting import INTERRUPTED, cut_short
from transceiver.metrics.result import Diagnosis, Result
from transceiver.radio.tuning import imposed_profile
from transceiver.runtime.calibration import calibration_bench, needs_calibration, on_a_still_channel
from transceiver.runtime.child import GRACE_S, ChildMessage, Job
from transceiver.runtime.options import NO_OPTIONS, RunOptions
from transceiver.runtime.process import spawn
from transceiver.settings.load import changed
from transceiver.settings.schema import Settings
from transceiver.support.addresses import is_hardware
from transceiver.support.errors import InputError
from transceiver.support.files import write_json

Progress = Callable[[Result], None]
_NAMES = {"emulator": "emulator", "bs": "BS", "ue": "UE"}
# Under an imposed channel, which brings its own noise.
_CABLE = {"channel.profile": "awgn", "channel.snr": 80, "channel.uplink_snr": None}


def run_loopback(
    settings: Settings,
    on_progress: Progress,
    on_calibrating: Callable[[], None] = lambda: None,
    options: RunOptions = NO_OPTIONS,
) -> Result:
    """Run resolved `settings`, after calibrating if the front end needs it and no calibration is named."""
    if is_hardware(settings.radio.device):
        raise InputError(
            "loopback runs on the emulator. For radios, run `afdm bs` and `afdm ue`, each with its --radio."
        )
    if imposed_profile(settings) and settings.channel.profile not in ("paper", "awgn"):
        raise InputError("an imposed channel needs a flat cable under it. Leave out --channel.")
    if not needs_calibration(settings):
        return _Processes(settings, on_progress, options).run()[0]
    on_calibrating()
    attempt, calibration = calibrate_loopback(calibration_bench(settings), lambda _: None)
    if calibration is None:
        assert attempt.diagnosis is not None
        return cut_short(
            settings,
            None,
            replace(attempt.diagnosis, message=f"while calibrating, {attempt.diagnosis.message}"),
        )
    with tempfile.TemporaryDirectory(prefix="afdm-") as folder:
        write_json(path := Path(folder) / "calibration.json", calibration)
        result = _Processes(changed(settings, {"radio.calibration": str(path)}), on_progress, options).run()[0]
    return replace(result, settings=replace(result.settings, radio=replace(result.settings.radio, calibration=None)))


def calibrate_loopback(settings: Settings, on_progress: Progress) -> tuple[Result, Calibration | None]:
    """Calibrate the emulated radios, on a channel of three paths that stands still."""
    return _Processes(on_a_still_channel(settings), on_progress, calibrating=True).run()


class _Processes:
    """The three processes of one run."""

    def __init__(
        self, settings: Settings, on_progress: Progress, options: RunOptions = NO_OPTIONS, calibrating: bool = False
    ) -> None:
        self._options = options
        self._asked, self._on_progress, self._calibrating = settings, on_progress, calibrating
        self._settings = changed(
            settings, {"radio.device": "emulator:127.0.0.1:0", "control.address": "tcp://127.0.0.1:0"}
        )
        self._children: dict[str, subprocess.Popen[bytes]] = {}
        self._messages: queue.Queue[tuple[str, ChildMessage | None]] = queue.Queue()
        self._latest: Result | None = None
        self._final: ChildMessage | None = None

    def run(self) -> tuple[Result, Calibration | None]:
        """Whatever happens, no process is left, and the result has the counts so far."""
        try:
            for role in _NAMES:
                self._spawn(role)
            self._give_job("emulator")
            trouble = self._watch() or self._let_the_ue_finish()
        except KeyboardInterrupt:
            trouble = INTERRUPTED
        finally:
            self._end()
        result = self._final.result if self._final else None
        if result is None or (trouble and (result.diagnosis or trouble.stage == "output")):
            assert trouble is not None
            result = cut_short(self._asked, result or self._latest, trouble)
        # The ports were this run's own. What was asked for is what repeats it.
        asked, used = self._asked, result.settings
        settings = replace(used, control=asked.control, radio=replace(used.radio, device=asked.radio.device))
        return replace(result, settings=settings), self._final.calibration if self._final else None

    def _spawn(self, role: str) -> None:
        child = self._children[role] = spawn("transceiver.runtime.child", role)
        threading.Thread(target=self._listen, args=(role, child), daemon=True).start()

    def _listen(self, role: str, child: subprocess.Popen[bytes]) -> None:
        assert child.stdout is not None
        with (
            child.stdout,
            contextlib.suppress(msgspec.DecodeError),
        ):  # a child that is killed may leave half a line
            for line in child.stdout:
                self._messages.put((role, msgspec.json.decode(line, type=ChildMessage)))
        self._messages.put((role, None))

    def _give_job(self, role: str) -> None:
        pipe = self._children[role].stdin
        assert pipe is not None
        settings = self._settings
        if role == "emulator" and imposed_profile(settings):
            settings = changed(settings, _CABLE)
        with contextlib.suppress(OSError):  # its death is about to be reported
            pipe.write(msgspec.json.encode(Job(settings, self._calibrating, self._options)) + b"\n")
            pipe.flush()

    def _watch(self) -> Diagnosis | None:
        """Follow the run until the BS has a result, or something else ends it."""
        run, heard = self._settings.run, time.monotonic()
        while self._final is None:
            try:
                role, message = self._messages.get(timeout=0.2)
            except queue.Empty:
                if time.monotonic() - heard > 2 * run.wait + run.timeout:
                    return Diagnosis(
                        "control",
                        "the BS has been silent for "
                        f"{2 * run.wait + run.timeout:.3g} s. Raise run.wait if this host is slow.",
                    )
                continue
            heard = time.monotonic()
            if message is None:
                # The UE and the emulator end by themselves a little before the BS does.
                if (status := self._children[role].wait()) or role == "bs":
                    return Diagnosis(
                        "radio" if role == "emulator" else "control",
                        f"the {_NAMES[role]} process died, with status {status}.",
                    )
            elif message.failure:
                return message.failure
            elif message.address:
                key, address = (
                    ("radio.device", f"emulator:{message.address}")
                    if role == "emulator"
                    else ("control.address", message.address)
                )
                self._settings = changed(self._settings, {key: address})
                self._give_job("bs" if role == "emulator" else "ue")
            elif message.progress:
                self._latest = message.progress
                self._on_progress(message.progress)
            elif message.result:
                self._final = message
        return None

    def _let_the_ue_finish(self) -> Diagnosis | None:
        """After a good run, wait for the last of its recording, and return why that failed if it did."""
        if not self._options.record or not self._final or not self._final.result or self._final.result.diagnosis:
            return None
        deadline, failure = time.monotonic() + self._settings.run.wait, None
        while time.monotonic() < deadline:
            try:
                role, message = self._messages.get(timeout=0.05)
                failure = message.failure if role == "ue" and message else failure
            except queue.Empty:
                if self._children["ue"].poll() is not None:
                    break
        return failure

    def _end(self) -> None:
        """Stop the BS first, so that it can hand in its counts."""
        try:
            with contextlib.suppress(KeyboardInterrupt):
                if self._final is None and self._latest is not None:
                    self._ask_to_stop("bs")
                    self._await_result()
                if self._options.record or self._options.receive:
                    # It has a recording to finish, or part of a file to remove.
                    self._ask_to_stop("ue")
                    with contextlib.suppress(subprocess.TimeoutExpired):
                        self._children["ue"].wait(GRACE_S)
        finally:
            for role, child in self._children.items():
                child.kill()
                self._ask_to_stop(role)
            for child in self._children.values():
                child.wait()

    def _ask_to_stop(self, role: str) -> None:
        with contextlib.suppress(OSError):
            if pipe := self._children[role].stdin:
                pipe.close()

    def _await_result(self) -> None:
        deadline = time.monotonic() + GRACE_S
        while self._final is None and time.monotonic() < deadline:
            try:
                role, message = self._messages.get(timeout=0.1)
            except queue.Empty:
                if self._children["bs"].poll() is not None:
                    return
                continue
            if role == "bs" and message and message.result:
                self._final = message
