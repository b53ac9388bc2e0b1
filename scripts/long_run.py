"""Run the link on the wall clock with drifting crystals, and compare its end with its start.

    python scripts/long_run.py --minutes 30 [flags of afdm loopback]

It wants the machine to itself. It exits with 1 if the run fails or has an outage, or if BER or memory has grown.
"""

import argparse
import contextlib
import json
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import NamedTuple

import psutil

AFDM = [sys.executable, "-m", "transceiver"]
# The crystals are 4 ppm apart, and each wanders by 1 ppm: fifty times what the front end has by itself.
_CRYSTALS = [f"--set=frontend.{key}" for key in ("bs_ppm=2", "ue_ppm=-2", "drift=1")]
SCENE = ["--realtime", "--frontend=usrp", *_CRYSTALS]
_PARTS = 6
_MAX_BER_RATIO, _MAX_MEMORY_RATIO = 1.5, 1.02


class Reading(NamedTuple):
    """The counts so far, and each process's resident megabytes."""

    planned: int
    lost: int
    bits: int
    errors: int
    memory: dict[str, float]


def counts(path: Path, memory: dict[str, float]) -> Reading:
    result = json.loads(path.read_text(encoding="utf-8"))
    frames, downlink = result["frames"], result["downlink"]
    return Reading(frames["planned"], frames["lost"], downlink["bits"], downlink["errors"], memory)


def follow(process: psutil.Popen, folder: Path) -> list[Reading]:
    """Read the file of unfinished counts that the run keeps, until it ends."""
    readings = []
    while process.poll() is None:
        with contextlib.suppress(psutil.Error, OSError, StopIteration):
            family = {"parent": process, **{child.name(): child for child in process.children()}}
            memory = {name: each.memory_info().rss / 1e6 for name, each in family.items()}
            reading = counts(next(folder.glob("result.unfinished-*.json")), memory)
            if not readings or reading.planned > readings[-1].planned:
                readings.append(reading)
        time.sleep(2)
    return readings


def report(readings: list[Reading]) -> bool:
    """Print each part of the run, and return whether the last is as good as the first."""
    marks = [readings[round((len(readings) - 1) * part / _PARTS)] for part in range(1, _PARTS + 1)]
    rates = []
    for before, after in zip([Reading(0, 0, 0, 0, {}), *marks], marks, strict=False):
        rates.append((after.errors - before.errors) / max(after.bits - before.bits, 1))
        memory = ", ".join(f"{name} {size:.1f}" for name, size in after.memory.items())
        print(f"to frame {after.planned:7}: {after.lost - before.lost:4} lost, BER {rates[-1]:.2e}; MB: {memory}")
    growth = max(size / marks[0].memory[name] for name, size in marks[-1].memory.items())
    ratio = rates[-1] / rates[0] if rates[0] else float("inf") if rates[-1] else 1.0
    print(f"Emulated. The last part over the first: BER {ratio:.2f}, memory at most {growth:.3f}")
    return ratio <= _MAX_BER_RATIO and growth <= _MAX_MEMORY_RATIO


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--minutes", type=float, default=30)
    parser.add_argument("--lead", default="10ms", help="by default, that of the usrp preset")
    arguments, flags = parser.parse_known_args()
    with tempfile.TemporaryDirectory() as name:
        path = Path(name) / "result.json"
        words = [*SCENE, f"--lead={arguments.lead}", *flags, f"--json={path}"]
        if subprocess.run([*AFDM, "config", *words], stdout=subprocess.DEVNULL).returncode:
            return 2
        frames = round(60 * arguments.minutes / json.loads(path.read_text(encoding="utf-8"))["derived"]["frame_s"])
        with psutil.Popen([*AFDM, "loopback", *words, f"--frames={frames}"]) as process:
            readings = follow(process, Path(name))
        # A new session starts the clocks afresh, so it would hide what a long one does.
        unbroken = not process.returncode and json.loads(path.read_text(encoding="utf-8"))["sessions"] == 1
    if len(readings) <= _PARTS:
        print("The run was too short to compare its parts.")
        return 1
    return 0 if report(readings) and unbroken else 1


if __name__ == "__main__":
    sys.exit(main())
