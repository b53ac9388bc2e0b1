"""Plot the downlink's BER against speed and lead, for a sparse and a Jakes channel.

python scripts/prediction_limits.py docs/prediction-limits.png
"""

import argparse
import csv
import os
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

os.environ["OPENBLAS_NUM_THREADS"] = "1"

from matplotlib.figure import Figure

from transceiver.runtime.resolve import resolve
from transceiver.runtime.simulation import Simulation
from transceiver.settings.load import load_settings

LEADS_MS = (1, 4, 10, 50)
SPEEDS_KM_H = {"paper": (1, 3, 10, 30, 100, 300, 625), "eva": (0.3, 1, 3, 10, 30, 100)}
TITLES = {"paper": "Three rays (paper)", "eva": "Jakes taps (eva)"}


def ber(point: tuple[str, float, float | None, int]) -> float:
    """With lost frames counted as half wrong. A lead of None is the link without a precoder."""
    profile, speed, lead, frames = point
    values = {"channel.profile": profile, "channel.speed": f"{speed}km/h", "run.frames": frames, "run.patience": 10**6}
    values |= {"link.precoder": "none"} if lead is None else {"link.lead": f"{lead}ms"}
    result = Simulation(resolve(load_settings(values=values))).run().downlink.ber_all
    assert result is not None
    return result


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("image", type=Path, help="the PNG to write; the numbers go beside it as CSV")
    parser.add_argument("--frames", type=int, default=200, help="for each point")
    arguments = parser.parse_args()
    leads = (*LEADS_MS, None)
    points = [
        (name, speed, lead, arguments.frames)
        for name, speeds in SPEEDS_KM_H.items()
        for speed in speeds
        for lead in leads
    ]
    with ProcessPoolExecutor() as pool:
        results = dict(zip((point[:3] for point in points), pool.map(ber, points), strict=True))
    with arguments.image.with_suffix(".csv").open("w", newline="") as file:
        writer = csv.writer(file, lineterminator="\n")
        writer.writerow(["source", "channel", "speed_km_h", "lead_ms", "precoder", "ber_all"])
        writer.writerows(
            ["emulated", name, speed, lead or 4, "rslp" if lead else "none", f"{value:.3g}"]
            for (name, speed, lead), value in results.items()
        )
    figure = Figure(figsize=(9, 4), layout="constrained")
    panels = figure.subplots(1, 2, sharey=True)
    for axes, (name, speeds) in zip(panels, SPEEDS_KM_H.items(), strict=True):
        for lead in leads:
            style = (
                {"label": f"{lead} ms lead", "marker": "o"}
                if lead
                else {"label": "no precoder", "color": "grey", "linestyle": "--"}
            )
            axes.loglog(speeds, [results[name, speed, lead] for speed in speeds], **style)
        axes.set_xticks(speeds, [f"{speed:g}" for speed in speeds])
        axes.set(title=TITLES[name], xlabel="Speed (km/h)")
        axes.grid(alpha=0.3)
    panels[0].set_ylabel("Downlink BER")
    panels[1].legend(loc="lower right")
    figure.suptitle(f"Emulated: QPSK, 20 dB, 4 GHz, {arguments.frames} independent channels a point")
    figure.savefig(arguments.image, dpi=110)


if __name__ == "__main__":
    main()
