"""Runs probes and `afdm` on the rig's radios, each in its own process, and keeps what they report."""

import contextlib
import json
import re
import socket
import subprocess
import sys
import time
from pathlib import Path

import pytest

_PROBE = Path(__file__).with_name("probe.py")
_GRACE_S = 30


class Bench:
    """`folder` gets a result and a log from each process, under the name of its test.

    Attributes:
        roles: bs, and then each UE.
        timed: the roles whose radios have timestamps.
    """

    def __init__(self, rig, path, folder, transmit):
        self.rig, self.folder, self.transmit = rig, folder, transmit
        self.calibration = folder / "calibration.json"
        self.timed = set()
        self.roles, self._path, self._results = tuple(rig.ends), path, {}

    def probe(self, name, job, *roles):
        """The answer of each of `roles`. They work at the same time."""
        with contextlib.ExitStack() as stack:
            processes = {role: stack.enter_context(self.probing(name, job, role)) for role in roles}
            answers = [self.answer(name, role, process) for role, process in processes.items()]
            for role, process in processes.items():
                self._require_success(name, role, process)
        return answers

    def probing(self, name, job, role):
        """A probe that runs for as long as this context lasts."""
        flags = ["--transmit"] if self.transmit and job not in ("listen", "phases", "rise") else []
        return self._process(name, role, [_PROBE, self._path, role, job, *flags], piped=True)

    def answer(self, name, role, process):
        """Wait for a probe's line."""
        if not (line := process.stdout.readline()):
            self._require_success(name, role, process)
        (self.folder / f"{name}-{role}.json").write_text(line)
        return json.loads(line)

    def link(self, name, *flags, command="bs"):
        """Run the link to its end, and return the BS's result. A failure or an outage fails the test.

        Steps that give the same `name` share one run.
        """
        if name in self._results:
            return self._results[name]
        with self.running(name, *flags, command=command) as processes:
            while all(process.poll() is None for process in processes.values()):
                time.sleep(0.1)
                if down := re.search("the link is down: .*", self._log(name, "bs").read_text()):
                    pytest.fail(down[0], pytrace=False)
            for role, process in processes.items():
                self._require_success(name, role, process)
        result = self._results[name] = self.result(name)
        return result

    def result(self, name):
        """The BS's, once it has ended."""
        return json.loads((self.folder / f"{name}-bs.json").read_text())

    @contextlib.contextmanager
    def running(self, name, *flags, command="bs"):
        """All ends, by role. `flags` go to the BS."""
        with socket.socket() as probe:
            probe.bind(("127.0.0.1", 0))
            control = f"--control=127.0.0.1:{probe.getsockname()[1]}"
        with contextlib.ExitStack() as stack:
            processes = {}
            for role in self.roles:
                values = [f"--set={key}={value}" for key, value in self.rig.values(role, self.transmit).items()]
                shared = [f"--config={self.rig.settings}", control, f"--json={self.folder / f'{name}-{role}.json'}"]
                line = ["-m", "transceiver", *([command, *flags] if role == "bs" else ["ue"]), *shared, *values]
                processes[role] = stack.enter_context(self._process(name, role, line))
            yield processes

    def await_frames(self, name, processes, frames=1):
        """Wait until the BS says that it has counted this many frames, and return its count."""
        while True:
            log = self._log(name, "bs").read_text()
            if (counted := max(map(int, re.findall(r"afdm: Frame (\d+)", log)), default=0)) >= frames:
                return counted
            if processes["bs"].poll() is not None or "the link is down" in log:
                pytest.fail(f"the link did not {'last' if counted else 'come up'}:\n{log}", pytrace=False)
            time.sleep(0.1)

    def kill(self, name, role, process):
        """End a process with no warning, and then silence its radio, which it has had no chance to."""
        process.kill()
        process.wait()
        words = ["-m", "transceiver", "off", f"--radio={self.rig.ends[role].radio}"]
        with self._process(f"{name}-off", role, words) as silencing:
            self._require_success(f"{name}-off", role, silencing)

    def _log(self, name, role):
        return self.folder / f"{name}-{role}.log"

    def _require_success(self, name, role, process):
        if process.wait():
            log = self._log(name, role).read_text()
            last = log.strip().rpartition("\n")[2]
            pytest.fail(f"the {role.upper()} ended with status {process.returncode}: {last}", pytrace=False)

    @contextlib.contextmanager
    def _process(self, name, role, words, piped=False):
        with (
            self._log(name, role).open("w") as log,
            subprocess.Popen(
                [sys.executable, *map(str, words)],
                stdin=subprocess.PIPE,
                stdout=subprocess.PIPE if piped else log,
                stderr=log,
                text=True,
            ) as process,
        ):
            try:
                yield process
            finally:
                # SIGTERM lets it silence its radio. A kill does not, so it is the last resort.
                process.terminate()
                try:
                    process.wait(_GRACE_S)
                except subprocess.TimeoutExpired:
                    process.kill()
                    pytest.fail(f"the {role.upper()} had to be killed. Silence its radio with `afdm off`.")
