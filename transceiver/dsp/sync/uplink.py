"""The base station's timing: where the uplink is, at which phase to sample it, and where the tap window goes."""

from typing import NamedTuple

import numpy as np

from transceiver.dsp.arrays import Array, energy, power
from transceiver.dsp.frontend.baseband import Baseband, filter_row
from transceiver.dsp.kernels.jit import inner_kernel, kernel
from transceiver.dsp.pilots import doppler_trials
from transceiver.dsp.pursuit import pursue
from transceiver.dsp.sync.correlation import correlate_one, mean_power, normalised_correlation
from transceiver.dsp.waveform.afdm import Waveform

# This many AFDM samples fix the sampling phase to a hundredth of a sample.
_PHASE_SAMPLES = 1536
# Pilots of this many samples in all, and no fewer than this many, show where a burst is.
_LOCATE_SAMPLES, _LOCATE_PILOTS = 4096, 8
SILENT_END, WHOLE_END = 0.1, 0.25
"""Below and above these, `UplinkBurst.end_level` leaves no doubt."""
# Enough atoms to place the window, and to explain most of a burst of fast paths.
_FAST_ATOMS = 10


class UplinkBurst(NamedTuple):
    """One uplink burst, cut into symbols.

    Attributes:
        symbols: samples, (antennas, symbols, prefix + n), cut so that the paths fall inside the tap window.
        position: of the burst's first sample as it arrives over the strongest path, in radio samples.
        strongest: that path's tap in the window.
        power: of signal and noise, per AFDM sample.
        end_level: the weaker of the first and last pilots' powers on that path, over the mean of all pilots.
    """

    symbols: Array
    position: float
    strongest: int
    power: float
    end_level: float

    @property
    def whole(self) -> bool:
        """Whether the first and last pilots are clearly there."""
        return self.end_level > WHOLE_END

    @property
    def silent_end(self) -> bool:
        """Whether one of them is clearly missing, as it is from a burst that is off by whole symbols."""
        return self.end_level < SILENT_END


@inner_kernel
def at_best_phase(
    branches: Array, taps: Array, count: int, position: float, spacing: float, reach: int, streams: Array
) -> tuple[float, float]:
    """Filter each antenna's burst at `position` into `streams`, with `reach` more samples at each end.

    Energy is a sinusoid in the sampling phase (Oerder and Meyr). Off its peak, the band's edges cancel. Returns that
    peak's phase, and the burst's mean power there. The first arguments are `filter_row`'s.
    """
    length, cosine, sine, burst_power = streams.shape[1] - 2 * reach, 0.0, 0.0, 0.0
    for antenna in range(len(streams)):
        trial = streams[antenna, : min(length, _PHASE_SAMPLES)]
        for third in range(3):
            filter_row(branches[antenna], taps, count, position + third / 3 * spacing, spacing, trial)
            level = mean_power(trial)
            cosine, sine = cosine + level * np.cos(2 * np.pi * third / 3), sine + level * np.sin(2 * np.pi * third / 3)
    phase = np.arctan2(sine, cosine) / (2 * np.pi)
    for antenna in range(len(streams)):
        filter_row(branches[antenna], taps, count, position + (phase - reach) * spacing, spacing, streams[antenna])
        burst_power += mean_power(streams[antenna, reach : reach + length]) / len(streams)
    return phase, burst_power


@kernel
def locate(streams: Array, starts: Array, known: Array, taper: Array, noise: float) -> tuple[int, int, float]:
    """The strongest lag or −1, the first lag of the window, and the `end_level`. Each antenna adds as many pilots."""
    n, antennas, taps = len(known), len(streams), len(taper)
    lags, pilots = 2 * taps + 3, antennas * len(starts)
    sums, pilot_power = np.empty((pilots, lags), np.complex64), 0.0
    for k in range(pilots):
        stream = streams[k % antennas, starts[k // antennas] :]
        correlate_one(stream, known, sums[k])
        pilot_power += mean_power(stream[lags // 2 : lags // 2 + n]) / pilots
    # The profile is scaled so that noise alone gives 1.
    profile, scale, peak, floor = np.zeros(lags), 1 / (n * pilot_power), 0, np.inf
    for lag in range(lags):
        for k in range(pilots):
            profile[lag] += (sums[k, lag].real ** 2 + sums[k, lag].imag ** 2) * scale / pilots
        peak, floor = lag if profile[lag] > profile[peak] else peak, min(floor, profile[lag])
    start, best, inside = 0, -1.0, 0.0
    for first in range(lags - taps + 1):
        captured = total = 0.0
        for tap in range(taps):
            captured += taper[tap] * max(profile[first + tap] - 2 * floor - 0.03 * profile[peak], 0.0)
            total += profile[first + tap]
        if captured > best:
            start, best, inside = first, captured, total
    # A tone raises every lag equally, so the peak is measured against the lowest lag.
    above_noise = pilots * profile[peak] / max(floor, 1.0) > pilots + 5 * np.sqrt(pilots) + 12
    # A sidelobe of the pilot can exceed the noise too, but it explains little of the signal.
    noise_fraction = noise / pilot_power
    explains_signal = inside - taps * noise_fraction > 0.5 * n * (1 - noise_fraction) - 3 * np.sqrt(taps / pilots)
    at_first = at_last = 0.0
    for k in range(antennas):
        at_first, at_last = at_first + abs(sums[k, peak]) ** 2, at_last + abs(sums[pilots - 1 - k, peak]) ** 2
    ends = min(at_first, at_last) * scale / (antennas * profile[peak] + 1e-30)
    return peak if above_noise and explains_signal else -1, start, ends


def _locate_fast(streams: Array, starts: Array, known: Array, taper: Array, noise: float) -> tuple[int, int, float]:
    """`locate` for fast paths. `known` is the pilot's conjugate at each lag and Doppler, (lags, trials, span).

    Over so many Dopplers the pilot's sidelobes are nearly as high as its peak, so paths are taken out one by one.
    """
    (lags, trials, span), pilots = known.shape, len(streams) * len(starts)
    n, segments = span - lags + 1, streams[:, starts[:, None] + np.arange(span)].reshape(pilots, span)
    support = pursue(known.reshape(-1, span), segments, min(_FAST_ATOMS, n // 4))
    if not 0 < (level := energy(segments) / segments.size) < np.inf:
        return -1, 0, 0.0
    explained = support.energies - min(noise, support.residual_var)
    profile = np.bincount(support.atoms // trials, explained.mean(axis=1), lags)
    peak = int(profile.argmax())
    start = int(np.correlate(np.maximum(profile - 0.03 * profile[peak], 0), taper).argmax())
    # A tone raises every lag equally, so the first atom is measured against the lowest lag at its Doppler.
    floor = max(power(known[:, support.atoms[0] % trials] @ segments.T).mean(axis=1).min() / energy(known[0, 0]), level)
    above_noise = support.energies[0].sum() / floor > pilots + 5 * np.sqrt(pilots) + 12 + np.log(trials)
    inside = profile[start : start + len(taper)].sum()
    explains_signal = inside > 0.5 * n * (level - noise) - 3 * level * np.sqrt(len(taper) / pilots)
    by_pilot = explained.sum(axis=0).reshape(len(streams), -1).mean(axis=0)
    ends = min(by_pilot[0], by_pilot[-1]) / (abs(by_pilot.mean()) + 1e-30)
    return peak if above_noise and explains_signal else -1, start, float(ends)


class UplinkSync:
    """Finds a burst of `symbols` symbols whose `pilot_rows` hold `pilot` (n,), for a window of `taps` taps.

    Its paths have Dopplers within ±max_doppler, in subcarrier spacings. All antennas get one timing.
    """

    def __init__(
        self, waveform: Waveform, pilot: Array, pilot_rows: Array, symbols: int, taps: int, max_doppler: float = 0.0
    ) -> None:
        self._symbols, self._length, self._taps = symbols, symbols * waveform.length, taps
        self._known = waveform.modulate(pilot)[waveform.prefix :].astype(np.complex64)
        self._starts = pilot_rows * waveform.length + waveform.prefix
        # Nearly flat, so a weak late path is kept inside; otherwise the paths are centred.
        edge = np.linspace(-1, 1, taps + 2)[1:-1]
        self._taper = 1 - 0.05 * edge**2 - 0.2 * edge**6
        n, lags = waveform.n, 2 * taps + 3
        enough = min(max(_LOCATE_SAMPLES // n, _LOCATE_PILOTS), len(pilot_rows))
        self._locating_starts = self._starts[np.linspace(0, len(pilot_rows) - 1, enough).round().astype(int)]
        ramps = np.exp(2j * np.pi * np.outer(doppler_trials(max_doppler, 0.5), np.arange(n)) / n)
        self._shifted = (self._known * ramps).astype(np.complex64)
        self._locate, self._template = locate, self._known
        if len(ramps) > 1:
            at_lags = [np.pad(self._shifted.conj(), ((0, 0), (lag, lags - 1 - lag))) for lag in range(lags)]
            self._locate, self._template = _locate_fast, np.array(at_lags)

    @property
    def tables(self) -> tuple[Array, Array, Array] | None:
        """The arrays that `locate` takes. None if the paths are too fast for it."""
        return (self._locating_starts, self._template, self._taper) if self._locate is locate else None

    def measure(self, baseband: Baseband, position: float, noise: float) -> UplinkBurst | None:
        """Look for the burst near `position`. `noise` is the power of a silent slot."""
        reach, length = self._taps + 1, self._length
        streams, offset = (
            np.empty((len(baseband.branches), length + 2 * reach), np.complex64),
            position - baseband.first,
        )
        source = baseband.branches, baseband.taps, baseband.count
        phase, burst_power = at_best_phase(*source, float(offset), baseband.spacing, reach, streams)
        peak, start, ends = self._locate(streams, self._locating_starts, self._template, self._taper, noise)
        if peak < 0:
            return None
        symbols = streams[:, start : start + length].reshape(len(streams), self._symbols, -1)
        position += (phase + peak - reach) * baseband.spacing
        return UplinkBurst(symbols, position, min(max(peak - start, 0), self._taps - 1), burst_power, ends)

    def scan(self, baseband: Baseband) -> float:
        """The likeliest position of a burst anywhere in `baseband`; `measure` says whether it is one."""
        count = max(int((baseband.end - baseband.first) / baseband.spacing), self._length + 1)
        offsets = count - self._length
        totals = np.zeros((2, offsets))
        for best, phase in zip(totals, (0, 0.5), strict=True):
            streams = baseband.rows(baseband.first, [phase], count).reshape(-1, count)
            for known in self._shifted:
                correlation = np.sum([normalised_correlation(each, known) for each in streams], axis=0)
                total = np.zeros(offsets)
                for start in self._starts:
                    total += correlation[start : start + offsets]
                np.maximum(best, total, out=best)
        half, offset = divmod(int(totals.argmax()), offsets)
        return baseband.first + (offset + half / 2) * baseband.spacing
