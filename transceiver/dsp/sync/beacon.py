"""The beacon, from which the UE takes coarse timing, frequency and the frame's number.

It is three segments of plain QPSK samples, whatever the AFDM waveform is. Two are fixed. The third is a
tag that gives the frame number modulo TAGS, so that numbering does not depend on the control link's delay.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy import fft

from transceiver.dsp.arrays import Array, power
from transceiver.dsp.frontend.band import ROLL_OFF, root_spectrum
from transceiver.dsp.frontend.baseband import Baseband
from transceiver.dsp.kernels.jit import kernel
from transceiver.dsp.pilots import doppler_trials
from transceiver.dsp.sequences import random_qpsk
from transceiver.dsp.sync.correlation import correlate_one, local_energy, mean_power

TAGS = 256
# In noise the score has a Gamma(3) distribution, and exceeds this at one lag in two million.
_THRESHOLD = 20.0
# A scan has picked the best of millions of positions and hundreds of tags.
_THRESHOLD_AFTER_SCAN = 34.0
# Each beacon is offset by its own channel's delay and Doppler, so the loops average this many.
_TIMING_MEMORY, _FREQUENCY_MEMORY = 32, 16
# The two sampling phases, in AFDM samples.
_HALVES = np.array([0, 0.5])


class BeaconEstimate(NamedTuple):
    """The timing and frequency of one received beacon.

    Attributes:
        position: of its first sample, averaged over the paths, in radio samples.
        frequency_error: the residual after the baseband's shift, in cycles per radio sample.
    """

    position: float
    frequency_error: float


@kernel
def _measure(rows: Array, known: Array) -> tuple[float, float, float]:
    """From two sampling phases: the peak's score or 0, the paths' mean lag, and the phase rotation per sample."""
    segment, lags = len(known) // 3, rows.shape[1] - len(known) + 1
    quarter, quarters = segment // 4, np.empty((2, 12, lags), np.complex64)
    sums, profile = np.zeros((2 * lags, 3), np.complex128), np.zeros(2 * lags)
    # The second term keeps an impulse just outside the beacon's slot from being detected as a beacon.
    level = max(mean_power(rows[0, lags // 2 : lags // 2 + len(known)]), 0.75 * mean_power(rows.reshape(-1)))
    scale, peak = 1 / (4 * quarter * level), 0
    for half in range(2):
        for part in range(12):
            start = part // 4 * segment + part % 4 * quarter
            correlate_one(rows[half, start:], known[start : start + quarter], quarters[half, part])
            for lag in range(lags):
                sums[2 * lag + half, part // 4] += quarters[half, part, lag]
    for i in range(2 * lags):
        for part in range(3):
            profile[i] += (sums[i, part].real ** 2 + sums[i, part].imag ** 2) * scale
        peak = i if profile[i] > profile[peak] else peak
    moment, total, coarse, fine = 0.0, 1e-30, 0j, 0j
    for i in range(2 * lags):
        weight = profile[i] - 0.25 * profile[peak] - 3
        if weight > 0:
            moment, total = moment + weight * i / 2, total + weight
            fine += sums[i, 1] * sums[i, 0].conjugate() + sums[i, 2] * sums[i, 1].conjugate()
            for part in range(11):
                coarse += quarters[i % 2, part + 1, i // 2] * quarters[i % 2, part, i // 2].conjugate()
    # The rotation between segments is the more precise. That between quarters resolves its 2π ambiguity.
    rotation = np.arctan2(fine.imag, fine.real)
    rotation += 2 * np.pi * np.rint((4 * np.arctan2(coarse.imag, coarse.real) - rotation) / (2 * np.pi))
    has_tag = abs(sums[peak, 2]) ** 2 * scale > 0.05 * profile[peak]
    return profile[peak] * has_tag, moment / total, rotation / segment


class Beacon:
    """Makes and finds beacons whose segments have `segment` samples, within ±`reach` of where they are expected.

    Its paths may be up to `max_doppler` from the baseband's frequency, in the spacings of `n` subcarriers.
    """

    def __init__(self, segment: int, reach: int, max_doppler: float = 0.0, n: int = 64) -> None:
        self._segment, self._reach = segment, reach
        self._trials = doppler_trials(max_doppler, 0.5 * n / segment) / n
        self._ramps = np.exp(2j * np.pi * np.outer(self._trials, np.arange(3 * segment))).astype(np.complex64)
        # The flattest spectrum among a few, so that the beacon's received power represents the data's.
        candidates = (random_qpsk(f"beacon/{i}", 2 * segment) for i in range(128))
        self._fixed = min(
            candidates, key=lambda c: round(sum(abs(np.vdot(c[k:], c[:-k])) ** 2 / k for k in range(1, 7)), 6)
        )
        self._beacons = np.empty((TAGS, 3 * segment), np.complex64)
        self._beacons[:, : 2 * segment], self._tags = self._fixed, self._beacons[:, 2 * segment :]
        self._tags[:] = random_qpsk("beacon/tags", TAGS * segment).reshape(TAGS, segment)

    def samples(self, frame: int) -> Array:
        """The beacon of `frame`, at the AFDM sample rate. It is not a copy."""
        return self._beacons[frame % TAGS]

    def measure(
        self, baseband: Baseband, position: float, frame: int, after_scan: bool = False
    ) -> BeaconEstimate | None:
        """Look for the beacon of `frame` near `position`. `after_scan` says that a scan chose both."""
        rows = baseband.rows(position - self._reach * baseband.spacing, _HALVES, 3 * self._segment + 2 * self._reach)
        peak, lag, rotation = self._measure_paths(rows, self.samples(frame))
        if not peak > (_THRESHOLD_AFTER_SCAN if after_scan else _THRESHOLD) + math.log(len(self._trials)):
            return None
        frequency_error = rotation / (2 * np.pi * baseband.spacing)
        return BeaconEstimate(position + (lag - self._reach) * baseband.spacing, frequency_error)

    def _measure_paths(self, rows: Array, known: Array) -> tuple[float, float, float]:
        """`_measure` at each trial Doppler, with the lag and the rotation averaged over those that show a path."""
        if len(self._trials) == 1:
            return _measure(rows, known)
        scores, lags, rotations = np.array([_measure(rows, shifted) for shifted in known * self._ramps]).T
        weights = np.maximum(scores - 0.25 * scores.max(), 1e-30)
        weights /= weights.sum()
        return float(scores.max()), float(weights @ lags), float(weights @ (rotations + 2 * np.pi * self._trials))

    def signal_power(self, baseband: Baseband, position: float, noise: float) -> float:
        """The received power of a beacon at `position`, less the `noise`, whether or not it was found."""
        edge = self._segment // 8
        rows = baseband.rows(position + edge * baseband.spacing, _HALVES, 3 * self._segment - 2 * edge)
        # Averaged over its sampling phases, the raised cosine passes 1 − roll-off/4 of the energy.
        return (mean_power(rows.reshape(-1)) - noise) / (1 - ROLL_OFF / 4)

    def read_tag(self, baseband: Baseband, position: float) -> int:
        """The likeliest frame number, modulo TAGS, of the beacon at `position`."""
        starts = 2 * self._segment + np.array([-0.5, 0, 0.5])
        return int(power(baseband.rows(position, starts, self._segment) @ self._tags.conj().T).sum(axis=0).argmax())

    def scan(self, samples: Array, oversampling: int, centre: float, half_range: float) -> tuple[int, float]:
        """The likeliest index and frequency of a beacon in the radio's `samples`, within centre ± half_range.

        There is always an answer; `measure` says whether it is a beacon. Frequencies are in cycles per
        radio sample.
        """
        samples = samples - samples.mean()
        length = fft.next_fast_len(-(-len(samples) // oversampling))
        size = length * oversampling
        spectrum = fft.fft(samples, size)
        # Two values per AFDM sample hold the whole signal, so each trial needs only that many bins.
        bins = np.arange(-length, length)
        known = (fft.fft(self._fixed, length)[bins].conj() * root_spectrum(bins / length)).astype(np.complex64)
        index = np.arange(2 * (len(samples) // oversampling - 3 * self._segment)) * oversampling // 2
        weights = (1 / local_energy(samples, 2 * self._segment * oversampling)[index]).astype(np.float32)
        step = 1 / (4 * self._segment * oversampling)
        steps = int(max(half_range, self._trials[-1] / oversampling) / step + 0.5)
        best = (-1.0, 0, centre)
        for frequency in centre + step * np.arange(-steps, steps + 1):
            band = spectrum.take(bins + round(frequency * size), mode="wrap") * known
            scores = power(fft.ifft(band, overwrite_x=True)[: len(index)]) * weights
            peak = int(scores.argmax())
            best = max(best, (float(scores[peak]), int(index[peak]), float(frequency)))
        return best[1:]


class RemoteClock:
    """A growing-memory alpha-beta filter on the beacons' positions, and a running mean of their frequencies.

    Args:
        frame: the number of the first beacon.
        position: where it was, in radio samples.
        frequency: the signal's frequency, in cycles per radio sample.
        period: the nominal frame length, in radio samples.
        stretch: a first guess of the base station's sample period over ours.
    """

    def __init__(self, frame: int, position: float, frequency: float, period: int, stretch: float) -> None:
        self._frame, self._position, self._period = frame, position, period
        self.frequency, self.stretch = frequency, stretch
        self.beacons = 1

    def position(self, frame: int) -> float:
        """Where the beacon of `frame` is expected."""
        return self._position + (frame - self._frame) * self._period * self.stretch

    def update(self, frame: int, beacon: BeaconEstimate) -> None:
        """Update the loops with the beacon of `frame`."""
        self.beacons += 1
        expected = self.position(frame)
        # The first guess of the stretch is weighted as four beacons.
        k = min(self.beacons + 4, _TIMING_MEMORY)
        self.stretch += 6 / (k * (k + 1)) * (beacon.position - expected) / (self._period * max(frame - self._frame, 1))
        self._frame, self._position = frame, expected + 2 * (2 * k - 1) / (k * (k + 1)) * (beacon.position - expected)
        self.frequency += beacon.frequency_error / min(self.beacons, _FREQUENCY_MEMORY)

    def resync(self, frame: int, beacon: BeaconEstimate) -> None:
        """Restart the timing at this beacon, after a stream lost samples."""
        self._frame, self._position = frame, beacon.position
