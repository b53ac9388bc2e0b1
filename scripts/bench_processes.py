"""The figures that need the three real processes: late frames on the wall clock, and memory.

    python scripts/bench_processes.py

It takes about five minutes, and wants the machine to itself.
"""

import argparse
import subprocess
import sys
from typing import Any

import psutil

from transceiver.experiments.bench.report import usual_solvers
from transceiver.metrics.result import Result
from transceiver.runtime.loopback import run_loopback
from transceiver.runtime.resolve import derived, resolve
from transceiver.settings.load import load_settings


def memory(frames: int) -> None:
    readings: dict[int, dict[str, float]] = {}

    def watch(result: Result) -> None:
        for mark in (frames // 10, 8 * frames // 10):
            if result.frames.planned >= mark and mark not in readings:
                readings[mark] = {child.name(): child.memory_info().rss / 1e6 for child in psutil.Process().children()}

    run_loopback(resolve(load_settings(values={"run.frames": frames})), watch)
    for mark, sizes in readings.items():
        print(f"Memory at frame {mark}: " + ", ".join(f"{role} {size:.1f} MB" for role, size in sizes.items()))


def real_time(name: str, duration_s: float, values: dict[str, Any]) -> None:
    """The reference solve is timed just before the run."""
    solve_ms = usual_solvers(1, 40)["osqp"].per_symbol_us.p50 / 1e3
    values = {"run.realtime": True, "channel.frontend": "usrp", **values}
    frames = round(duration_s / derived(load_settings(values=values))["frame_s"])
    result = run_loopback(resolve(load_settings(values={**values, "run.frames": frames})), lambda _: None)
    slots, turnaround = result.slots, result.timing.turnaround_ms
    print(
        f"{name}: {slots.late} late and {slots.lost} lost of {slots.planned} slots, lead {result.timing.lead_s:.2g} s"
    )
    if result.diagnosis or not turnaround:
        print(f"  no link: {result.diagnosis}")
    else:
        print(
            f"  turnaround p50 {turnaround.p50:.2f} ms, p99 {turnaround.p99:.2f} ms or {turnaround.p99 / solve_ms:.2f} "
            f"OSQP solves; downlink BER {result.downlink.ber:.1e}"
        )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seconds", type=float, default=60, help="of each real-time run")
    parser.add_argument("--frames", type=int, default=10_000, help="of the memory run, or 0 for none")
    arguments = parser.parse_args()
    print("All on the emulator.")
    real_time("The long frame", arguments.seconds, {})
    real_time("Cycles", arguments.seconds, {"frame.cycle": 1e-3, "link.lead": 3e-3})
    with subprocess.Popen([sys.executable, "-c", "while True: pass"]) as busy:
        try:
            real_time("--lead auto beside a busy process", arguments.seconds, {"link.lead": "auto"})
        finally:
            busy.kill()
    if arguments.frames:
        memory(arguments.frames)


if __name__ == "__main__":
    main()
