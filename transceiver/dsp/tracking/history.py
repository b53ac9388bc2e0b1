"""Sharper Dopplers from the frame before.

Within one uplink a path's Doppler rests on a few milliseconds. The turn of its phase since the last frame
rests on a whole frame, but has an unknown part that all paths share, from the oscillators and the timing.
That part does not matter, since the UE removes it. What is left corrects the Dopplers against each other.
"""

from typing import NamedTuple

import numpy as np

from transceiver.dsp.arrays import Array, power
from transceiver.dsp.kernels.jit import kernel
from transceiver.dsp.tracking.path_fit import PathFit
from transceiver.dsp.tracking.path_model import DELAY, DOPPLER, IM, RE

# Two fits of one path agree in delay to this many samples, and in size to this share beyond their noise.
_SAME_DELAY, _SAME_SIZE = 0.25, 0.03


class Sighting(NamedTuple):
    """One frame's paths at `time`, in units of N samples. Their snapshots were divided by the root of `noise`."""

    fit: PathFit
    time: float
    noise: float

    def guess(self, snapshots: Array) -> Array:
        """These delays, moved by the whole samples that best suit a new frame's `snapshots` (pilots, width)."""
        delays = self.fit.state.paths[:, DELAY]
        delays = np.minimum(delays - np.rint(delays.min()), snapshots.shape[1])
        taps = np.rint(delays).astype(int)
        shift = np.correlate(power(snapshots[0]), np.bincount(taps, power(self.fit.gains)), "full").argmax()
        return delays + shift - taps.max()


@kernel
def _match(now: Array, covariance: Array, before: Array, earlier_covariance: Array, scale: float) -> Array:
    """For each path now, the one before that it is, or −1. `scale` brings the gains before to those now."""
    sizes, strongest, total = np.empty(len(now)), 0, 0.0
    for i in range(len(now)):
        sizes[i] = np.hypot(now[i, RE], now[i, IM])
        strongest, total = i if sizes[i] > sizes[strongest] else strongest, total + sizes[i] ** 2
    pairs = np.empty(len(now), np.int64)
    # The windows differ by an unknown shift. The strongest path now was one of those before.
    for anchor in range(len(before)):
        shift, matched = now[strongest, DELAY] - before[anchor, DELAY], 0.0
        for i in range(len(now)):
            pairs[i] = -1
            for j in range(len(before)):
                spread = covariance[4 * i, 4 * i] + scale**2 * earlier_covariance[4 * j, 4 * j]
                growth = sizes[i] - scale * np.hypot(before[j, RE], before[j, IM])
                same_size = growth**2 < 9 * spread + (_SAME_SIZE * sizes[i]) ** 2
                if same_size and abs(now[i, DELAY] - before[j, DELAY] - shift) < _SAME_DELAY:
                    pairs[i] = j
            matched += sizes[i] ** 2 * (pairs[i] >= 0)
        if matched > 0.9 * total:
            return pairs
    return pairs[:0]


def warm_up() -> None:
    """Compile now what only a second frame would."""
    _match(np.ones((1, 4)), np.eye(4), np.ones((1, 4)), np.eye(4), 1.0)


def sharpened(now: Sighting, before: Sighting) -> PathFit | None:
    """The fit `now` after a Kalman update from `before`, or None if that was another channel."""
    fit, earlier, scale = now.fit, before.fit, (before.noise / now.noise) ** 0.5
    pairs = _match(fit.state.paths, fit.covariance, earlier.state.paths, earlier.covariance, scale)
    if len(pairs) < 2:
        return None
    new = np.flatnonzero(pairs >= 0)
    old = pairs[new]
    lever = 2 * np.pi * (now.time - before.time)
    rows = 4 * new + DOPPLER
    doubt = lever**2 * fit.covariance[rows, rows]
    # A path whose phase could have turned by a radian more or less may be off by a whole cycle.
    sure = doubt < 1
    new, old, rows, doubt = new[sure], old[sure], rows[sure], doubt[sure]
    if len(new) < 2:
        return None
    surprises = fit.gains[new] * earlier.gains[old].conj() * np.exp(-1j * lever * fit.state.paths[new, DOPPLER])
    surprises = np.angle(surprises * surprises[doubt.argmin()].conjugate())
    # The shared phase enters as noise that is the same on every path, and as large as need be.
    spreads = fit.covariance[4 * new, 4 * new] + scale**2 * earlier.covariance[4 * old, 4 * old]
    noise = np.diag(spreads / power(fit.gains[new])) + 1e3
    inverse = np.linalg.inv(lever**2 * fit.covariance[np.ix_(rows, rows)] + noise)
    if surprises @ inverse @ surprises > 3 * len(new) + 9:
        return None
    cross = lever * fit.covariance[:, rows]
    paths = fit.state.paths.copy()
    paths[:, DOPPLER] += (cross @ inverse @ surprises)[DOPPLER::4]
    return fit._replace(state=fit.state._replace(paths=paths), covariance=fit.covariance - cross @ inverse @ cross.T)
