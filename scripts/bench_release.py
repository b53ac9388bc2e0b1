"""The cost of this installation over that of another, on this host: processor time, and the time to a first frame.

    python scripts/bench_release.py OTHER_VENV/bin/afdm

Both are driven through their commands alone, with the usrp front end. It takes about five minutes, and wants the
machine to itself.
"""

import argparse
import itertools
import json
import os
import re
import socket
import statistics
import subprocess
import sys
import tempfile
import threading
import time
from collections.abc import Callable
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import Any

import psutil

OURS = str(Path(sys.executable).with_name("afdm"))
FRONT_END = ("--frontend", "usrp")
QUIET: dict[str, Any] = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
TURN_S = 0.3
# Processes that have stood still take a while to spread over the cores again.
COMPILING_TURN_S = 1.5


def free_address() -> str:
    with socket.create_server(("127.0.0.1", 0)) as probe:
        return f"127.0.0.1:{probe.getsockname()[1]}"


class Link:
    """The three processes of an endless run in lock-step, where none of them waits by polling.

    Attributes:
        readings: at each line of the BS's progress, the seconds of air so far, and each process's processor time.
    """

    def __init__(self, stack: ExitStack, afdm: str, flags: list[str]) -> None:
        described = Path(stack.enter_context(tempfile.TemporaryDirectory())) / "config.json"
        subprocess.run([afdm, "config", *flags, "--json", described], check=True, **QUIET)
        self._frame_s = json.loads(described.read_text())["derived"]["frame_s"]
        radio, control = ["--radio", f"emulator:{free_address()}"], ["--control", f"tcp://{free_address()}"]
        commands = {
            "bs": [afdm, "bs", *radio, *control, *flags, "--frames", "1000000"],
            "ue": [afdm, "ue", *radio, *control],
            "emulator": [afdm, "emulator", *radio, *FRONT_END],
        }
        self.processes: dict[str, psutil.Popen] = {}
        for role, command in commands.items():
            output = QUIET | {"stderr": subprocess.PIPE} if role == "bs" else QUIET
            self.processes[role] = stack.enter_context(psutil.Popen(command, **output))
            stack.callback(self.processes[role].kill)
        self.readings: list[dict[str, float]] = []
        threading.Thread(target=self._read_progress, daemon=True).start()

    def take_turn(self) -> None:
        """Run for a moment, and then stand still."""
        for process in self.processes.values():
            process.resume()
        time.sleep(TURN_S)
        for process in self.processes.values():
            if process.poll() is not None:
                sys.exit(f"`{' '.join(process.args)}` failed.")
            process.suspend()

    def share(self, role: str) -> float:
        """Its processor time per second of air."""
        first, *_, last = self.readings
        return (last[role] - first[role]) / (last["air"] - first["air"])

    def _read_progress(self) -> None:
        for line in self.processes["bs"].stderr:
            if frame := re.search(rb"Frame (\d+)", line):
                used = {role: sum(process.cpu_times()[:2]) for role, process in self.processes.items()}
                self.readings.append({"air": int(frame[1]) * self._frame_s, **used})


def compare_processor_time(other: str, seconds: float) -> None:
    """A shared host can halve its speed for seconds on end. So the links take short turns, and all meet that alike."""
    runs = {"the other": (other, []), "ours": (OURS, []), "ours, --cycle 1ms": (OURS, ["--cycle", "1ms"])}
    with ExitStack() as stack:
        links = {name: Link(stack, *run) for name, run in runs.items()}
        turns = itertools.cycle(links.values())
        while any(len(link.readings) < 2 for link in links.values()):
            next(turns).take_turn()
        for link in links.values():
            del link.readings[:-1]
        for _ in range(round(seconds / TURN_S)):
            next(turns).take_turn()
        for (name, link), role in itertools.product(links.items(), ("bs", "ue", "emulator")):
            ratio = link.share(role) / links["the other"].share(role)
            print(f"{name}, {role}: {link.share(role):.3f} s per second of air, {ratio:.2f} x the other's")


class OneFrame:
    """A run of one frame, which stands still between its turns.

    Attributes:
        seconds: how long it has run.
    """

    def __init__(self, afdm: str, kernel_cache: str) -> None:
        self._command, self._cache = [afdm, "loopback", *FRONT_END, "--frames", "1"], kernel_cache
        self._processes: list[psutil.Process] = []
        self._run: psutil.Popen | None = None
        self.seconds, self.has_ended = 0.0, False

    def take_turn(self, turn_s: float) -> None:
        began = time.perf_counter()
        self._run = self._run or psutil.Popen(
            self._command, env={**os.environ, "NUMBA_CACHE_DIR": self._cache}, **QUIET
        )
        self._signal(psutil.Process.resume)
        with suppress(psutil.TimeoutExpired):
            if self._run.wait(turn_s):
                sys.exit(f"`{' '.join(self._command)}` failed.")
            self.has_ended = True
        self._processes = [] if self.has_ended else [self._run, *self._run.children(recursive=True)]
        self._signal(psutil.Process.suspend)
        self.seconds += time.perf_counter() - began

    def _signal(self, send: Callable[[psutil.Process], None]) -> None:
        for process in self._processes:
            with suppress(psutil.NoSuchProcess):
                send(process)


def one_frame_seconds(other: str, caches: tuple[str, str], turn_s: float) -> list[float]:
    """Ours and the other's. Its turns are twice as long, so that at the target both span the same time."""
    runs = OneFrame(OURS, caches[0]), OneFrame(other, caches[1])
    while waiting := [(length, run) for length, run in enumerate(runs, 1) if not run.has_ended]:
        for length, run in waiting:
            run.take_turn(length * turn_s)
    return [run.seconds for run in runs]


def compare_start(other: str) -> None:
    with tempfile.TemporaryDirectory() as ours, tempfile.TemporaryDirectory() as theirs:
        first = one_frame_seconds(other, (ours, theirs), COMPILING_TURN_S)
        # These wait on the clock for some of their time, which would pass between turns. So each runs in one.
        later = [one_frame_seconds(other, (ours, theirs), turn_s=600) for _ in range(5)]
    for name, (own, others) in (("first", first), ("later", map(statistics.median, zip(*later, strict=True)))):
        print(f"A {name} run of one frame: {own:.2f} s against {others:.2f} s, {own / others:.2f} x the other's")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("other", help="the other installation's afdm command")
    parser.add_argument("--only", choices=["processor", "start"])
    parser.add_argument("--seconds", type=float, default=90, help="over which the processor time is taken")
    arguments = parser.parse_args()
    print("All on the emulator.")
    if arguments.only != "start":
        compare_processor_time(arguments.other, arguments.seconds)
    if arguments.only != "processor":
        compare_start(arguments.other)


if __name__ == "__main__":
    main()
