"""A predictor of your own against the built-in tracker, on two workers.

python examples/own_predictor.py [FRAMES]
"""

import sys

import numpy as np

import transceiver as tr


class StraightLine:
    """Fits a line to each tap over the last few pilots, and follows it."""

    def __init__(self) -> None:
        self.pilots: list[tuple[float, np.ndarray]] = []

    def update(self, times_s: np.ndarray, taps: np.ndarray, noise_var: float) -> None:
        """One uplink's estimates, (pilots, taps)."""
        self.pilots = [*self.pilots, *zip(times_s, taps, strict=True)][-6:]

    def predict(self, times_s: np.ndarray) -> np.ndarray:
        """The taps at these times, (times, taps)."""
        known_s, taps = map(np.array, zip(*self.pilots, strict=True))
        slope, level = np.polyfit(known_s - known_s[-1], taps, 1)
        return level + np.outer(times_s - known_s[-1], slope)


table = tr.sweep(
    {"link.predictor": ["tracker", StraightLine], "channel.speed": "3,10,20,30km/h"},
    {
        "run.frames": sys.argv[1] if sys.argv[1:] else 200,
        "channel.profile": "eva",
        "frame.cycle": "1ms",
        "link.lead": "1ms",
    },
    workers=2,
)
print(table)
table.plot("predictors.png", metric="prediction-error")
