"""The cost of this installation over that of another, on this host: processor time, and the time to a first frame.

    python scripts/bench_release.py OTHER_VENV/bin/afdm

Both are driven through their commands alone, with the usrp front end. It takes about six minutes, needs a POSIX
system, and wants the machine to itself.
"""

import argparse
import json
import os
import socket
import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import Any

OURS = str(Path(sys.executable).with_name("afdm"))
FRONT_END = ("--frontend", "usrp")
QUIET: dict[str, Any] = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
SHORT_RUN = 100


def free_address() -> str:
    with socket.create_server(("127.0.0.1", 0)) as probe:
        return f"127.0.0.1:{probe.getsockname()[1]}"


def processor_seconds(afdm: str, flags: list[str], frames: int) -> dict[str, float]:
    """Of each process of one run in lock-step, where none of them waits by polling."""
    radio, control = ["--radio", f"emulator:{free_address()}"], ["--control", f"tcp://{free_address()}"]
    commands = {
        "bs": [afdm, "bs", *radio, *control, *flags, "--frames", str(frames)],
        "ue": [afdm, "ue", *radio, *control],
        "emulator": [afdm, "emulator", *radio, *FRONT_END],
    }
    processes, seconds = {role: subprocess.Popen(command, **QUIET) for role, command in commands.items()}, {}
    for role, process in processes.items():
        _, process.returncode, usage = os.wait4(process.pid, 0)
        if process.returncode:
            sys.exit(f"`{' '.join(commands[role])}` failed.")
        seconds[role] = usage.ru_utime + usage.ru_stime
    return seconds


def processor_shares(afdm: str, flags: list[str], frames: int, folder: Path) -> dict[str, float]:
    """Processor time per second of air. It is the difference of two runs, which leaves out their start."""
    calibration, described = folder / "calibration.json", folder / "config.json"
    subprocess.run([afdm, "calibrate", *FRONT_END, "--out", calibration], check=True, **QUIET)
    subprocess.run([afdm, "config", *flags, "--json", described], check=True, **QUIET)
    air_s = frames * json.loads(described.read_text())["derived"]["frame_s"]
    flags = [*flags, "--calibration", str(calibration)]
    # The very first of them may have to compile.
    _, short, long = (processor_seconds(afdm, flags, count) for count in (1, SHORT_RUN, SHORT_RUN + frames))
    return {role: (long[role] - short[role]) / air_s for role in long}


def compare_processor_time(other: str, frames: int, rounds: int) -> None:
    runs = {"the other": (other, []), "ours": (OURS, []), "ours, --cycle 1ms": (OURS, ["--cycle", "1ms"])}
    with tempfile.TemporaryDirectory() as folder:
        shares = [
            {name: processor_shares(*run, frames, Path(folder)) for name, run in runs.items()} for _ in range(rounds)
        ]
    for name in runs:
        for role in ("bs", "ue", "emulator"):
            share = statistics.median(each[name][role] for each in shares)
            ratio = statistics.median(each[name][role] / each["the other"][role] for each in shares)
            print(f"{name}, {role}: {share:.3f} s per second of air, {ratio:.2f} x the other's")


def one_frame_seconds(afdm: str, kernel_cache: str) -> float:
    command, began = [afdm, "loopback", *FRONT_END, "--frames", "1"], time.perf_counter()
    subprocess.run(command, env={**os.environ, "NUMBA_CACHE_DIR": kernel_cache}, check=True, **QUIET)
    return time.perf_counter() - began


def compare_start(other: str) -> None:
    with tempfile.TemporaryDirectory() as ours, tempfile.TemporaryDirectory() as theirs:
        first, *later = [(one_frame_seconds(OURS, ours), one_frame_seconds(other, theirs)) for _ in range(6)]
    for name, (own, others) in (("first", first), ("later", map(statistics.median, zip(*later, strict=True)))):
        print(f"A {name} run of one frame: {own:.2f} s against {others:.2f} s, {own / others:.2f} x the other's")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("other", help="the other installation's afdm command")
    parser.add_argument("--only", choices=["processor", "start"])
    parser.add_argument("--frames", type=int, default=1500, help="of each run whose processor time is taken")
    parser.add_argument("--rounds", type=int, default=3, help="of those runs")
    arguments = parser.parse_args()
    print("All on the emulator.")
    if arguments.only != "start":
        compare_processor_time(arguments.other, arguments.frames, arguments.rounds)
    if arguments.only != "processor":
        compare_start(arguments.other)


if __name__ == "__main__":
    main()
