"""Run the emulator, the BS and each UE as processes of their own, on free local ports."""

import contextlib
import queue
import subprocess
import tempfile
import threading
import time
import warnings
from collections.abc import Callable, Collection, Iterator, Mapping
from functools import partial
from os import PathLike
from pathlib import Path
from typing import Any

import msgspec
from msgspec.structs import replace

from transceiver.metrics.result import Diagnosis, Result
from transceiver.metrics.run_statistics import INTERRUPTED, cut_short
from transceiver.radio.base import end_name
from transceiver.radio.tuning import imposed_profile
from transceiver.runtime.calibration import calibration_bench, needs_calibration
from transceiver.runtime.child import GRACE_S, ChildMessage, Job, import_role
from transceiver.runtime.child import main as child_main
from transceiver.runtime.options import NO_OPTIONS, RunOptions
from transceiver.runtime.process import Child, Fork, can_fork, spawn
from transceiver.runtime.resolve import advice, resolve
from transceiver.settings.load import changed, load_settings
from transceiver.settings.phy_config import phy_config
from transceiver.settings.schema import Settings, plugins_of
from transceiver.support import compiling, plugin_classes
from transceiver.support.addresses import is_hardware
from transceiver.support.errors import InputError, InputWarning, LinkError
from transceiver.support.files import write_json

Progress = Callable[[Result], None]
# Under an imposed channel, which brings its own noise.
_CABLE = {"channel.profile": "awgn", "channel.snr": 80, "channel.uplink_snr": None}


def run_link(
    settings: Mapping[str, Any] | None = None, *, preset: str = "paper", config: str | PathLike[str] | None = None
) -> Result:
    """Run an emulated link, as `afdm loopback` does, and return what that writes with `--json`.

    A link that fails does not raise: its `diagnosis` says why, and its counts are those so far. The
    processes are its own, so the caller needs no `__main__` guard, and they end before it returns.

    Args:
        settings: by key, such as `{"channel.snr": 15, "channel.speed": "300km/h"}`. They override the rest.
            A plug-in is a class, or FILE.py:CLASS.
        preset: `paper`, `usrp` or `pluto`.
        config: a TOML file of settings, or the JSON of an earlier run.

    Raises:
        ValueError: a setting is wrong. The message names it, and the fix.

    `Result` has an example.
    """
    with warnings.catch_warnings(record=True, action="always", category=InputWarning) as caught:
        resolved = resolve(load_settings(preset, None if config is None else Path(config), settings))
    for each in caught:
        warnings.warn(each.message, stacklevel=2)
    notes = [str(each.message) for each in caught if each.category is InputWarning]
    result = run_loopback(resolved, lambda _: None)
    return replace(result, notes=list(dict.fromkeys(notes + result.notes)))


@contextlib.contextmanager
def start_children(settings: Settings, may_fork: bool = False) -> Iterator[dict[str, Child]]:
    """The processes of one run, by name: the emulator, the BS, and each UE under its `end_name`. None is left after.

    With `may_fork` they are copies of this process where that is safe, and so the slow imports are done only once.
    """
    roles = {"emulator": "emulator", "bs": "bs"} | {end_name(user): "ue" for user in range(settings.link.users)}
    if may_fork and can_fork():
        for role in roles.values():
            import_role(role)
    children: dict[str, Child] = {}
    try:
        for name, role in roles.items():
            forks = may_fork and can_fork()
            children[name] = Fork(partial(child_main, role)) if forks else spawn("transceiver.runtime.child", role)
        yield children
    finally:
        _kill(children.values())


def run_loopback(
    settings: Settings,
    on_progress: Progress,
    options: RunOptions = NO_OPTIONS,
    on_calibrating: Callable[[], None] = lambda: None,
    children: Mapping[str, Child] | None = None,
) -> Result:
    """Run resolved `settings`, after calibrating if the front end needs it and no calibration is named.

    `children` are from `start_children`, if the caller has started them.
    """
    if is_hardware(settings.radio.device):
        raise InputError(
            "loopback runs on the emulator. For radios, run `afdm bs` and `afdm ue`, each with its --radio."
        )
    if settings.link.user is not None:
        raise InputError("link.user is for `afdm ue`, and a loopback runs every user. Leave it out.")
    if imposed_profile(settings) and settings.channel.profile not in ("paper", "awgn"):
        raise InputError("an imposed channel needs a flat cable under it. Leave out --channel.")
    with contextlib.ExitStack() as stack:
        children = children or stack.enter_context(start_children(settings))
        return _Processes(children, settings, on_progress, options).run(on_calibrating)


def _kill(children: Collection[Child]) -> None:
    for child in children:
        child.kill()
        _ask_to_stop(child)
    for child in children:
        child.wait()


def _ask_to_stop(child: Child) -> None:
    with contextlib.suppress(OSError):
        if child.stdin:
            child.stdin.close()


class _Processes:
    """Gives the `children` of one run their jobs, and follows them."""

    def __init__(
        self, children: Mapping[str, Child], settings: Settings, on_progress: Progress, options: RunOptions
    ) -> None:
        self._children, self._asked, self._on_progress, self._options = children, settings, on_progress, options
        self._settings = changed(
            settings, {"radio.device": "emulator:127.0.0.1:0", "control.address": "tcp://127.0.0.1:0"}
        )
        self._users = {end_name(user): user for user in range(settings.link.users)}
        self._deaths: dict[int, Diagnosis] = {}
        self._messages: queue.Queue[tuple[str, ChildMessage | None]] = queue.Queue()
        self._is_rehearsing, self._classes = False, plugin_classes.packed(plugins_of(settings))
        self._latest: Result | None = None
        self._final: Result | None = None

    def run(self, on_calibrating: Callable[[], None]) -> Result:
        """Whatever happens, no process is left, and the result has the counts so far."""
        notes = advice(self._asked)
        with contextlib.ExitStack() as stack:
            try:
                for name, child in self._children.items():
                    threading.Thread(target=self._listen, args=(name, child), daemon=True).start()
                self._compile()
                trouble = None
                if needs_calibration(self._asked):
                    on_calibrating()
                    trouble = self._calibrate(Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="afdm-"))))
                trouble = trouble or self._watch() or self._let_the_ues_finish()
            except KeyboardInterrupt:
                trouble = INTERRUPTED
            finally:
                self._end()
        result = self._final
        if result is None or (trouble and trouble.aborts and (result.diagnosis or trouble.stage == "output")):
            result = cut_short(self._asked, result or self._latest, trouble)
        elif self._deaths and not result.diagnosis:
            result = replace(result, diagnosis=next(iter(self._deaths.values())))
        notes += [each.message for each in self._deaths.values() if each != result.diagnosis]
        # The ports and any calibration were this run's own. What was asked for is what repeats it.
        asked, used = self._asked, result.settings
        radio = replace(used.radio, device=asked.radio.device, calibration=asked.radio.calibration)
        return replace(result, settings=replace(used, control=asked.control, radio=radio), notes=notes + result.notes)

    def _calibrate(self, folder: Path) -> Diagnosis | None:
        """Leave a calibration in `folder` for the BS, or return why that failed."""
        from transceiver.runtime.simulation import calibrate  # slow to import

        try:
            write_json(path := folder / "calibration.json", calibrate(calibration_bench(self._asked)))
        except LinkError as error:
            return Diagnosis(error.stage, str(error))
        self._settings = changed(self._settings, {"radio.calibration": str(path)})
        return None

    def _compile(self) -> None:
        """On two cores, more processes than two would only hold up the BS, which has the most to compile."""
        from transceiver.runtime.rehearsal import rehearse_if_new  # slow to import

        self._is_rehearsing = rehearse_if_new(phy_config(self._asked), lambda: self._give_job("bs", rehearsal=True))

    def _listen(self, name: str, child: Child) -> None:
        assert child.stdout is not None
        # A child that is killed may leave half a line.
        with child.stdout, contextlib.suppress(msgspec.DecodeError):
            for line in child.stdout:
                message = msgspec.json.decode(line, type=ChildMessage)
                if message.kernel:
                    compiling.report(message.kernel)
                self._messages.put((name, message))
        self._messages.put((name, None))

    def _job_of(self, name: str) -> Job:
        if name == "emulator":
            return Job(changed(self._settings, _CABLE) if imposed_profile(self._settings) else self._settings)
        if name == "bs":
            return Job(self._settings, self._options.of_bs())
        user = self._users[name]
        return Job(changed(self._settings, {"link.user": user, "radio.antennas": 1}), self._options.of_ue(user))

    def _give_job(self, name: str, rehearsal: bool = False) -> None:
        pipe = self._children[name].stdin
        assert pipe is not None
        with contextlib.suppress(OSError):  # its death is about to be reported
            job = replace(self._job_of(name), rehearsal=rehearsal, classes=self._classes)
            pipe.write(msgspec.json.encode(job) + b"\n")
            pipe.flush()

    def _watch(self) -> Diagnosis | None:
        """Start the run, and follow it until the BS has a result or something else ends it."""
        # The emulator would give up on a BS that is still rehearsing.
        if not self._is_rehearsing:
            self._give_job("emulator")
        run, received_at = self._settings.run, time.monotonic()
        while self._final is None:
            try:
                name, message = self._messages.get(timeout=0.2)
            except queue.Empty:
                if time.monotonic() - received_at > 2 * run.wait + run.timeout:
                    return Diagnosis(
                        "control",
                        "the BS has been silent for "
                        f"{2 * run.wait + run.timeout:.3g} s. Raise run.wait if this host is slow.",
                    )
                continue
            received_at = time.monotonic()
            if message is None:
                if fatal := self._take_exit(name):
                    return fatal
            elif message.failure:
                return message.failure
            elif message.rehearsed:
                self._give_job("emulator")
            elif message.listening:
                self._settings = changed(self._settings, message.listening)
                for waiting in ["bs"] if name == "emulator" else self._users:
                    self._give_job(waiting)
            elif message.progress:
                self._latest = message.progress
                self._on_progress(message.progress)
                if self._waits_only_for_the_dead(message.progress):
                    return next(iter(self._deaths.values()))
            elif message.result:
                self._final = message.result
        return None

    def _take_exit(self, name: str) -> Diagnosis | None:
        """Why this process's end is the run's, if it is. Once the frames have begun, the other UEs can go on."""
        # The UEs and the emulator end by themselves a little before the BS does.
        if not (status := self._children[name].wait()) and name != "bs":
            return None
        one_of_several = name in self._users and len(self._users) > 1
        title = "emulator" if name == "emulator" else name.upper()
        process = f"process of UE {self._users[name]}" if one_of_several else f"{title} process"
        death = Diagnosis("radio" if name == "emulator" else "control", f"the {process} died, with status {status}.")
        if one_of_several and self._latest and len(self._deaths) + 1 < len(self._users):
            self._deaths[self._users[name]] = death
            return None
        return death

    def _waits_only_for_the_dead(self, result: Result) -> bool:
        """Whether files are missing, but only those of UEs that nothing here will start again."""
        files = {number: user.data and user.data.file for number, user in enumerate(result.users)}
        missing = {number for number, file in files.items() if file and not file.whole}
        return bool(missing) and missing <= self._deaths.keys()

    def _let_the_ues_finish(self) -> Diagnosis | None:
        """After a good run, wait for the last of their recordings, and return why one failed if it did."""
        if self._options.record and self._final and not self._final.diagnosis:
            messages = self._last_messages(self._users, self._settings.run.wait)
            return next((each.failure for each in messages if each.failure), None)
        return None

    def _end(self) -> None:
        """Stop the BS first, so that it can hand in its counts."""
        try:
            with contextlib.suppress(KeyboardInterrupt):
                if self._final is None and self._latest is not None:
                    _ask_to_stop(self._children["bs"])
                    self._final = next(
                        (each.result for each in self._last_messages(["bs"], GRACE_S) if each.result), None
                    )
                if self._options.record or self._options.sends_files:
                    # They have a recording to finish, or part of a file to remove.
                    self._let_stop(list(self._users))
        finally:
            _kill(self._children.values())

    def _let_stop(self, names: list[str]) -> None:
        for name in names:
            # With the BS's result a UE ends by itself, and an interruption could land in its clean-up.
            with contextlib.suppress(subprocess.TimeoutExpired):
                self._children[name].wait(1.0 if self._final else 0)
            _ask_to_stop(self._children[name])
        for name in names:
            with contextlib.suppress(subprocess.TimeoutExpired):
                self._children[name].wait(GRACE_S)

    def _last_messages(self, names: Collection[str], wait_s: float) -> Iterator[ChildMessage]:
        """What these processes still say, until they have ended or `wait_s` has passed."""
        deadline = time.monotonic() + wait_s
        while time.monotonic() < deadline:
            try:
                sender, message = self._messages.get(timeout=0.05)
            except queue.Empty:
                if all(self._children[name].poll() is not None for name in names):
                    return
            else:
                if sender in names and message:
                    yield message
