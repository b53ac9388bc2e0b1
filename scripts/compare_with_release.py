"""Run the same seeded lock-step scenarios with another install's `afdm` and with this one, and compare the counts.

It exits with 1 unless the frame counts are equal and the error counts are within 1 %.

    python scripts/compare_with_release.py RELEASE/.venv/bin/afdm
    python scripts/compare_with_release.py RELEASE/.venv/bin/afdm --only usrp pluto --frames 100
"""

import argparse
import json
import random
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

EXAMPLES = Path(__file__).resolve().parents[1] / "examples"
TOLERANCE = 0.01
# About a third of what the default downlink can carry, so that the file arrives within the frames given.
FILE_BYTES_PER_FRAME = 150
BOTH_WAYS = "--set experiment.direction=downlink,uplink --precision 0 --workers 1 --out sweep"
# Each command line, and the share of --frames that it runs.
SCENARIOS = {
    "defaults": ("loopback", 1.0),
    "usrp": ("loopback --frontend usrp", 1.0),
    # At the default speed no prediction spans this lead, and the errors would say little about the precoder.
    "pluto": ("loopback --preset pluto --frontend pluto --speed 1km/h", 0.2),
    "16qam": ("loopback --modulation 16qam", 1.0),
    "mmse-receiver": ("loopback --precoder mmse-receiver", 1.0),
    "plug-in": ("loopback --estimator my_estimator.py:MyEstimator --precoder my_precoder.py:MyPrecoder", 0.2),
    "file": ("loopback --send sent.bin --receive received.bin --fec --snr 15", 1.0),
    "block-sweep": (f"sweep --snr 5,15 {BOTH_WAYS}", 1.0),
    "link-sweep": (f"sweep --engine link --frontend ideal --snr 5,15 {BOTH_WAYS}", 0.4),
}


def counts_of(afdm: list[str], line: str, frames: int, seed: int) -> dict[str, int]:
    """Run one scenario in a new folder. Raises RuntimeError if it fails."""
    with tempfile.TemporaryDirectory() as name:
        folder = Path(shutil.copytree(EXAMPLES, name, dirs_exist_ok=True))
        sent = random.Random(seed).randbytes(FILE_BYTES_PER_FRAME * frames)
        (folder / "sent.bin").write_bytes(sent)
        flags = f"{line} --frames {frames} --seed {seed} --json report.json".split()
        done = subprocess.run([*afdm, *flags], cwd=folder, capture_output=True, text=True)
        if done.returncode:
            raise RuntimeError(f"{' '.join(afdm + flags)} exited with {done.returncode}:\n{done.stderr}")
        if "--receive" in flags and (folder / "received.bin").read_bytes() != sent:
            raise RuntimeError(f"{' '.join(afdm + flags)} delivered another file than it was given.")
        report = json.loads((folder / "report.json").read_text(encoding="utf-8"))
    if "points" in report:
        return {
            f"{point['snr_db']:g} dB {point['method'].split()[0]} {count}": point[count]
            for point in report["points"]
            for count in ("frames", "frames_lost", "frames_fallback", "bits", "errors")
        }
    counts = {f"frames {count}": report["frames"][count] for count in ("planned", "delivered", "late", "fallback")}
    return counts | {
        f"{way} {count}": report[way][count] for way in ("downlink", "uplink") for count in ("bits", "errors")
    }


def agrees(count: str, released: int, here: int | None) -> bool:
    return here is not None and abs(here - released) <= (TOLERANCE * released if count.endswith("errors") else 0)


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("afdm", help="the other install's executable")
    parser.add_argument("--only", nargs="+", choices=SCENARIOS, default=list(SCENARIOS), help="the scenarios to run")
    parser.add_argument("--frames", type=int, default=500, help="for each scenario; the slow ones run fewer")
    parser.add_argument("--seed", type=int, default=1)
    args = parser.parse_args()
    if not (found := shutil.which(args.afdm)):
        parser.error(f"{args.afdm} is not an executable.")
    installs = [str(Path(found).absolute())], [sys.executable, "-m", "transceiver"]

    differing = []
    print(f"{'Scenario':<15}{'Count':<32}{'Release':>10}{'Here':>10}")
    for scenario in args.only:
        line, share = SCENARIOS[scenario]
        frames = max(round(share * args.frames), 1)
        try:
            released, here = (counts_of(afdm, line, frames, args.seed) for afdm in installs)
        except RuntimeError as error:
            print(f"{scenario:<15}FAILED: {error}", flush=True)
            differing.append(scenario)
            continue
        wrong = [count for count in released if not agrees(count, released[count], here.get(count))]
        for count, value in released.items():
            mark = "  DIFFERENT" * (count in wrong)
            print(f"{scenario:<15}{count:<32}{value:>10}{here.get(count, 'missing'):>10}{mark}", flush=True)
        if wrong:
            differing.append(scenario)
    print(f"\nThese do not agree: {', '.join(differing)}" if differing else "\nAll counts agree.")
    return 1 if differing else 0


if __name__ == "__main__":
    sys.exit(main())
