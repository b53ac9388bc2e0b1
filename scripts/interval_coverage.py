"""How often a sweep's 95 % interval covers the BER of flat Rayleigh fading, over 200 seeds. It takes a few minutes.

python scripts/interval_coverage.py
"""

import subprocess
import sys
import tempfile
from pathlib import Path

from transceiver.experiments.sweep.table import read_results

SNR_DB = 15
# QPSK with perfect CSI: ½ (1 − √(γ / (1 + γ))), where γ is Eb/N0.
EXACT = (1 - (1 + 2 * 10 ** (-SNR_DB / 10)) ** -0.5) / 2
CASES = {"independent draws": "channel.redraw=1", "one running channel": "channel.redraw=0"}


def main() -> None:
    with tempfile.TemporaryDirectory() as scratch:
        (channel := Path(scratch) / "flat.csv").write_text("delay_ns,power_db\n0,0\n")
        for number, (name, redraw) in enumerate(CASES.items()):
            out = Path(scratch) / str(number)
            flags = f"--seed 1:1:200 --snr {SNR_DB} --speed 1km/h --frames 300 --precoder mmse-receiver".split()
            settings = (redraw, "experiment.frame=paper", "experiment.knowledge=perfect", "frame.downlink_symbols=8")
            command = [sys.executable, "-m", "transceiver", "sweep", "--out", out, "--channel", channel, *flags]
            subprocess.run([*command, *(f"--set={each}" for each in settings)], check=True, stdout=subprocess.DEVNULL)
            rows = read_results(out)
            covered = sum(row["ber_low"] <= EXACT <= row["ber_high"] for row in rows)
            mean = sum(row["ber"] for row in rows) / len(rows)
            print(f"{name}: {covered} of {len(rows)} cover {EXACT:.5f}; their mean BER is {mean:.5f}")


if __name__ == "__main__":
    main()
