"""The figures that need the three real processes: start-up, memory, and late frames on the wall clock.

    python scripts/bench_processes.py

It takes about four minutes, and wants the machine to itself.
"""

import argparse
import subprocess
import sys
import time

import psutil

from transceiver.metrics.result import Result
from transceiver.runtime.loopback import run_loopback
from transceiver.runtime.resolve import derived, resolve
from transceiver.settings.load import load_settings

# It does what `afdm loopback` does, and says when the first frame has been counted.
FIRST_FRAME = """
import sys
from transceiver.cli import main, progress
progress.Progress.show = lambda self, result: result.stages and result.radios and print(flush=True)
main.run(["loopback", "--frames", "1"])
"""


def seconds(*words: str) -> float:
    """The best of five, until the command prints something or ends."""
    times = []
    for _ in range(5):
        began = time.perf_counter()
        with subprocess.Popen([sys.executable, *words], stdout=subprocess.PIPE, stderr=subprocess.DEVNULL) as process:
            assert process.stdout is not None
            process.stdout.read(1)
            times.append(time.perf_counter() - began)
            process.stdout.read()
    return min(times)


def start_up() -> None:
    imports = seconds("-c", "import numba, scipy")
    for name, words in (
        ("afdm --help", ("-m", "transceiver", "--help")),
        ("afdm loopback to its first frame", ("-c", FIRST_FRAME)),
    ):
        taken = seconds(*words)
        print(f"{name}: {taken:.2f} s, {taken / imports:.2f} x importing numba and scipy")


def memory(frames: int) -> None:
    readings: dict[int, dict[str, float]] = {}

    def watch(result: Result) -> None:
        for mark in (frames // 10, frames - 100):
            if result.frames.planned >= mark and mark not in readings:
                readings[mark] = {
                    child.cmdline()[-1]: child.memory_info().rss / 1e6 for child in psutil.Process().children()
                }

    run_loopback(resolve(load_settings(values={"run.frames": frames})), watch)
    for mark, sizes in readings.items():
        print(f"Memory at frame {mark}: " + ", ".join(f"{role} {size:.1f} MB" for role, size in sizes.items()))


def real_time(duration_s: float, frontend: str) -> None:
    values = {"run.realtime": True, "channel.frontend": frontend}
    frames = round(duration_s / derived(load_settings(values=values))["frame_s"])
    result = run_loopback(resolve(load_settings(values={**values, "run.frames": frames})), lambda _: None)
    counts, turnaround = result.frames, result.timing.turnaround_ms
    print(
        f"Real time, {frontend}: {counts.late} late and {counts.lost} lost of {counts.planned} frames; turnaround p50 "
        f"{turnaround.p50:.2f} ms, p99 {turnaround.p99:.2f} ms, max "
        f"{turnaround.max:.2f} ms; downlink BER {result.downlink.ber:.1e}"
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seconds", type=float, default=60, help="of each real-time run")
    parser.add_argument("--frames", type=int, default=10_000, help="of the memory run")
    arguments = parser.parse_args()
    print("All on the emulator.")
    start_up()
    memory(arguments.frames)
    for frontend in ("ideal", "usrp"):
        real_time(arguments.seconds, frontend)


if __name__ == "__main__":
    main()
