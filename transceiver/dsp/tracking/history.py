"""More precise Dopplers from the frame before.

Within one uplink a path's Doppler is measured over a few milliseconds. Its phase rotation since the last frame
has a whole frame as its time baseline, but includes an unknown phase that all paths share, from the oscillators
and the timing. The UE removes that common phase. The rest corrects the Dopplers relative to each other.
"""

from typing import NamedTuple

import numpy as np

from transceiver.dsp.arrays import Array, power
from transceiver.dsp.kernels.jit import kernel
from transceiver.dsp.tracking.path_fit import PathFit
from transceiver.dsp.tracking.path_model import DELAY, DOPPLER, IM, RE
from transceiver.support.errors import NumericalError

# Two fits of one path agree in delay to this many samples, and in amplitude to this fraction beyond their noise.
_DELAY_TOLERANCE, _AMPLITUDE_TOLERANCE = 0.25, 0.03


class TimedFit(NamedTuple):
    """One frame's paths at `time`, in units of N samples. Their snapshots were divided by the root of `noise`."""

    fit: PathFit
    time: float
    noise: float

    def expected_delays(self, snapshots: Array) -> Array:
        """These delays, moved by the whole samples that best suit a new frame's `snapshots` (pilots, width)."""
        delays = self.fit.state.paths[:, DELAY]
        delays = np.minimum(delays - np.rint(delays.min()), snapshots.shape[1])
        taps = np.rint(delays).astype(int)
        shift = np.correlate(power(snapshots[0]), np.bincount(taps, power(self.fit.gains)), "full").argmax()
        return delays + shift - taps.max()


@kernel
def _match(now: Array, covariance: Array, before: Array, earlier_covariance: Array, scale: float) -> Array:
    """The index in `before` of each path in `now`, or −1. `scale` converts the earlier gains to the present ones."""
    amplitudes, strongest, total = np.empty(len(now)), 0, 0.0
    for i in range(len(now)):
        amplitudes[i] = np.hypot(now[i, RE], now[i, IM])
        strongest, total = i if amplitudes[i] > amplitudes[strongest] else strongest, total + amplitudes[i] ** 2
    pairs = np.empty(len(now), np.int64)
    # The windows differ by an unknown shift. The strongest path now was one of those before.
    for anchor in range(len(before)):
        shift, matched = now[strongest, DELAY] - before[anchor, DELAY], 0.0
        for i in range(len(now)):
            pairs[i] = -1
            for j in range(len(before)):
                variance = covariance[4 * i, 4 * i] + scale**2 * earlier_covariance[4 * j, 4 * j]
                change = amplitudes[i] - scale * np.hypot(before[j, RE], before[j, IM])
                same_amplitude = change**2 < 9 * variance + (_AMPLITUDE_TOLERANCE * amplitudes[i]) ** 2
                if same_amplitude and abs(now[i, DELAY] - before[j, DELAY] - shift) < _DELAY_TOLERANCE:
                    pairs[i] = j
            matched += amplitudes[i] ** 2 * (pairs[i] >= 0)
        if matched > 0.9 * total:
            return pairs
    return pairs[:0]


def warm_up() -> None:
    """Compile the kernel that only the second frame calls."""
    _match(np.ones((1, 4)), np.eye(4), np.ones((1, 4)), np.eye(4), 1.0)


def refine_dopplers(now: TimedFit, before: TimedFit) -> PathFit | None:
    """The fit `now` after a Kalman update from `before`, or None if that was another channel."""
    fit, earlier, scale = now.fit, before.fit, (before.noise / now.noise) ** 0.5
    pairs = _match(fit.state.paths, fit.covariance, earlier.state.paths, earlier.covariance, scale)
    if len(pairs) < 2:
        return None
    new = np.flatnonzero(pairs >= 0)
    old = pairs[new]
    baseline = 2 * np.pi * (now.time - before.time)
    rows = 4 * new + DOPPLER
    phase_var = baseline**2 * fit.covariance[rows, rows]
    # A path whose phase rotation is uncertain by a radian may be off by a whole cycle.
    unambiguous = phase_var < 1
    new, old, rows, phase_var = new[unambiguous], old[unambiguous], rows[unambiguous], phase_var[unambiguous]
    if len(new) < 2:
        return None
    products = fit.gains[new] * earlier.gains[old].conj() * np.exp(-1j * baseline * fit.state.paths[new, DOPPLER])
    innovations = np.angle(products * products[phase_var.argmin()].conjugate())
    # The shared phase enters as noise that is the same on every path, and as large as need be.
    gain_var = fit.covariance[4 * new, 4 * new] + scale**2 * earlier.covariance[4 * old, 4 * old]
    noise = np.diag(gain_var / power(fit.gains[new])) + 1e3
    try:
        inverse = np.linalg.inv(baseline**2 * fit.covariance[np.ix_(rows, rows)] + noise)
    except np.linalg.LinAlgError as error:
        raise NumericalError("the covariance of the paths' phase rotations is singular") from error
    if innovations @ inverse @ innovations > 3 * len(new) + 9:
        return None
    cross = baseline * fit.covariance[:, rows]
    paths = fit.state.paths.copy()
    paths[:, DOPPLER] += (cross @ inverse @ innovations)[DOPPLER::4]
    return fit._replace(state=fit.state._replace(paths=paths), covariance=fit.covariance - cross @ inverse @ cross.T)
