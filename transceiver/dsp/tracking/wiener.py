"""The diffuse model of the tracker: taps that fade with a Jakes spectrum of unknown width.

The taps are taken as independent, and the strongest may have a line-of-sight (LOS) component as well. For each
width in a bank their Gaussian likelihood says how well it fits, and the best one gives the Wiener predictor
and its error. A tap has the same statistics at all antennas, whose taps are put side by side. Times and Dopplers are
as in `path_model`.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy.special import j0

from transceiver.dsp.arrays import Array
from transceiver.dsp.channel import TapChannel
from transceiver.dsp.kernels.jit import inner_kernel
from transceiver.dsp.kernels.simd import LANES, divide, lane, lane_array, load
from transceiver.dsp.pilots import MIN_PILOTS
from transceiver.dsp.tracking.path_model import phasor_of, squared

_MAX_LINES = 96
# The fractions of a tap's power that may be LOS.
_LOS_FRACTIONS = np.array([0.0, 0.97])
# One uplink says little about the width or LOS. Their prior probabilities are learned, at this rate per frame.
_LEARNING_RATE, _MIN_PRIOR = 0.05, 1e-3
# An eigenvalue of the correlation under this is left out of the likelihood. At 50 dB it would add 1 % to the noise.
_NEGLIGIBLE = 1e-7


class WienerFit(NamedTuple):
    """The best width for snapshots scaled to unit noise.

    Attributes:
        evidence: the log likelihood, less the constant that `PathFit.evidence` leaves out too.
        choice: the width's index in the bank.
        los: the strongest tap's index into the LOS fractions.
        centre: the spectrum's centre, in subcarrier spacings.
        powers: the power of each tap at one antenna.
        snapshots: those that were fitted.
    """

    evidence: float
    choice: int
    los: int
    centre: float
    powers: Array
    snapshots: Array


@inner_kernel
def _mean_doppler(snapshots: Array, times: Array) -> float:
    """The power-weighted mean Doppler: from the closest pilots, and then from ones that are further apart."""
    centre = 0.0
    for stage in range(2 if len(times) >= MIN_PILOTS else 0):
        lag = len(times) // 4 if stage else 1
        closest, total, gaps, count = times[lag] - times[0], 0j, 0.0, 0
        for k in range(lag, len(times)):
            closest = min(closest, times[k] - times[k - lag])
        for k in range(lag, len(times)):
            gap = times[k] - times[k - lag]
            if gap < 1.2 * closest:
                product = 0j
                for row in range(len(snapshots)):
                    product += snapshots[row, k] * snapshots[row, k - lag].conjugate()
                total, gaps, count = total + product * phasor_of(-centre * gap), gaps + gap, count + 1
        centre += math.atan2(total.imag, total.real) * count / (2 * np.pi * gaps)
    return centre


@inner_kernel
def _costs(
    snapshots: Array, times: Array, vectors: Array, values: Array, ends: Array, work: Array, powers: Array, out: Array
) -> float:
    """Each model's negative log likelihood (spreads, LOS fractions), and each tap's power. Returns the centre.

    `vectors` and `values` have the eigenvectors and eigenvalues of one model after the other, up to their `ends`.
    """
    (rows, pilots), width, centre = snapshots.shape, len(powers), _mean_doppler(snapshots, times)
    total, strongest = 0.0, 0
    for tap in range(width):
        level = 0.0
        for row in range(tap, rows, width):
            for k in range(pilots):
                level += squared(snapshots[row, k])
        total, powers[tap] = total + level, max(level * width / (rows * pilots) - 1, 0.1)
        strongest = tap if powers[tap] > powers[strongest] else strongest
    for spread in range(len(out)):
        out[spread, 0] = out[spread, 1] = total
    for first in range(0, rows, LANES):
        count = min(LANES, rows - first)
        for k in range(pilots):
            phasor = phasor_of(-centre * times[k])
            for j in range(count):
                value = snapshots[first + j, k] * phasor
                work[k, 0, j], work[k, 1, j], work[pilots, 0, j] = value.real, value.imag, powers[(first + j) % width]
        levels, start = load(work, pilots).real, 0
        for model in range(len(ends)):
            explained, determinant = levels * 0.0, levels * 0.0 + 1.0
            for index in range(start, ends[model]):
                part = load(work, 0) * vectors[index, 0]
                for k in range(1, pilots):
                    part += load(work, k) * vectors[index, k]
                signal = levels * values[index]
                explained += (part * part.conjugate()).real * divide(signal, signal + 1.0)
                determinant *= signal + 1.0
            start = ends[model]
            for j in range(count):
                # Only the strongest tap may have a line of sight.
                is_strongest = (first + j) % width == strongest
                if is_strongest or model % 2 == 0:
                    cost = math.log(lane(determinant, j)) - lane(explained, j)
                    out[model // 2, model % 2] += cost
                    out[model // 2, 1] += 0.0 if is_strongest else cost
    return centre


class WienerBank:
    """Wiener predictors for snapshots taken at `times` (pilots,), scored at the `horizon` times."""

    def __init__(self, times: Array, horizon: Array, max_spread: float) -> None:
        self._times, self._span = times, horizon.max() - times.min()
        # Below the first width the channel does not change by the end of the horizon.
        narrowest = 0.003 / self._span
        count = int(np.ceil(np.log(max_spread / narrowest) / np.log(1.5))) if max_spread > narrowest else 0
        self.spreads = np.r_[0.0, np.geomspace(narrowest, max(max_spread, narrowest), count)]

        def correlation(lags: Array) -> Array:
            """(spreads, LOS fractions, *lags.shape)"""
            los = _LOS_FRACTIONS[:, None, None]
            return los + (1 - los) * j0(2 * np.pi * self.spreads[:, None, None, None] * lags)

        values, self._vectors = np.linalg.eigh(correlation(times[:, None] - times))
        self._values = np.maximum(values, 0)
        kept = self._values > _NEGLIGIBLE
        self._models = self._vectors.swapaxes(2, 3)[kept], self._values[kept], kept.sum(axis=2).ravel().cumsum()
        self._work = lane_array(len(times) + 1, np.float64)
        self._prior = np.outer(np.full(len(self.spreads), 1 / len(self.spreads)), [0.9, 0.1])
        self._cross_power = ((correlation(horizon[:, None] - times) @ self._vectors) ** 2).mean(axis=2)
        # Load the kernel now, so that a rare frame does not wait for it.
        self._costs(np.zeros((1, len(times)), complex), np.zeros(1))

    def fit(self, snapshots: Array, antennas: int) -> WienerFit:
        """Fit `snapshots` (antennas · taps, pilots), whose noise has unit variance, around their mean Doppler."""
        costs, centre = self._costs(snapshots, powers := np.empty(len(snapshots) // antennas))
        posterior = np.exp(costs.min() - costs) * (self._prior + _MIN_PRIOR)
        self._prior += _LEARNING_RATE * (posterior / posterior.sum() - self._prior)
        best, los = divmod(int(posterior.argmax()), len(_LOS_FRACTIONS))
        return WienerFit(-costs.item(best, los), best, los, centre, powers, snapshots)

    def _costs(self, snapshots: Array, powers: Array) -> tuple[Array, float]:
        costs = np.empty(self._prior.shape)
        return costs, _costs(snapshots, self._times, *self._models, self._work, powers, costs)

    def predict(self, fit: WienerFit) -> tuple[TapChannel, float]:
        """The posterior mean as Doppler lines, and its error power over the horizon at one antenna."""
        spread, antennas = self.spreads[fit.choice], len(fit.snapshots) // len(fit.powers)
        powers = np.tile(fit.powers, antennas)
        kinds = fit.los * (np.arange(len(powers)) % len(fit.powers) == fit.powers.argmax())
        los, vectors = _LOS_FRACTIONS[kinds], self._vectors[fit.choice, kinds]
        gains = powers[:, None] / (self._values[fit.choice, kinds] * powers[:, None] + 1)
        centred = fit.snapshots * np.exp(-2j * np.pi * fit.centre * self._times)
        weights = np.einsum("tkj,tj->kt", vectors, np.einsum("tkj,tk->tj", vectors, centred) * gains)
        # Equal lines at the Chebyshev nodes have the autocorrelation J0 out to the end of the horizon. Their
        # number is odd, so that the middle one can carry the LOS component.
        count = (min(int(np.pi * spread * self._span) + 4, _MAX_LINES) | 1) if spread else 1
        doppler = spread * np.cos(np.pi * (np.arange(count) + 0.5) / count)
        taps = np.exp(-2j * np.pi * np.outer(doppler, self._times)) @ weights * ((1 - los) / count)
        taps[count // 2] += los * weights.sum(axis=0)
        predicted = (self._cross_power[fit.choice, kinds] * gains).sum(axis=1) * powers
        return TapChannel(doppler + fit.centre, taps), float(np.maximum(powers - predicted, 0).sum()) / antennas
