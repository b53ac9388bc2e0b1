"""What the recursive tracker learns of a channel: the covariance of its taps, and their Doppler spectrum.

It fits a spectrum to the snapshots in memory, and keeps the mean of those fits too. The first follows rays as they
move and are born, and the second is the better one for fading. It uses whichever has predicted new pilots better.
All antennas have the same statistics.
"""

from typing import NamedTuple

import numpy as np

from transceiver.dsp.arrays import Array
from transceiver.dsp.kernels.simd import LANES
from transceiver.dsp.tracking.slot_filter import ModeGroup, empty_modes
from transceiver.dsp.tracking.slot_grid import SlotGrid
from transceiver.dsp.tracking.spectrum import Spectrum, SpectrumFitter

# Each fit is spread over this many lines: the latest for what its rays may have moved since, the lasting far less.
_WIDENING, _LASTING_WIDENING = 1.4, 0.4
# The lasting spectrum and the taps' covariance are means over this many fits.
_LASTING = 32
# A lasting spectrum whose log likelihood is this far under a new fit's belongs to another channel.
_OUTDATED = 150.0
# The two spectra are compared over this many fits.
_COMPARED = 4
# A fit only follows the one before it. It starts afresh after so many in a row, and for the first fits of a channel.
_MOST_FOLLOWED, _FIRST_FITS = 16, 3
# A mode whose misfit is this many times the expected one shows another channel. It has settled after so many fits.
_SURPRISE, _SETTLING_FITS = 2.0, 4
# A mode is kept if it has this power over the noise of a snapshot, and a tap takes part in the modes with this.
_MIN_MODE, _MIN_TAP = 0.2, 0.05
# The spread is that of all but this share of the power.
_OUTSIDE_SPREAD = 0.05


class Learned(NamedTuple):
    """What a `SlotFilter` is made from."""

    modes: Array
    powers: Array
    spectrum: Spectrum


class ChannelStatistics:
    """Learns them from the snapshots that `grid` has. It works on modes of its own, so a filter can stay in use.

    Attributes:
        fits: how many there have been of this channel.
        rate: the Doppler rate that all rays share.
        spread: the Doppler half-width.
    """

    def __init__(self, grid: SlotGrid, n: int, width: int, antennas: int) -> None:
        self._grid, self._width = grid, width
        self._strongest = ModeGroup(grid, empty_modes(grid, n, 1, width, antennas), 0)
        self._fitter = SpectrumFitter(grid, self._strongest.whitener, antennas)
        self.reset()

    def reset(self) -> None:
        self.fits = self._followed = self._calm_fits = 0
        self.rate = self.spread = self._seen_rate = self._preference = 0.0
        self._fit = self._latest = self._lasting = Spectrum(np.zeros(len(self._grid.doppler)), 1.0)
        self._covariance = np.zeros((self._width, self._width), complex)

    @property
    def settled(self) -> bool:
        """Whether the channel has been the same for some fits, and the last saw no sign of a Doppler rate."""
        return self._calm_fits >= _SETTLING_FITS and not self._seen_rate

    def move_window(self, shift: Array) -> None:
        """`shift` is the matrix that gives the taps in the new window."""
        self._covariance = shift @ self._covariance @ shift.T

    def learn(self, ring: Array, oldest: int, noise: float, elapsed: float) -> Learned:
        """From the taps in `ring`, as for `ModeGroup.project`. The newest slot is `elapsed` after the last fit's."""
        taps = ring.take(np.arange(oldest, oldest + len(self._grid.ages)), axis=0, mode="wrap")
        rows = taps.reshape(-1, self._width)
        present = rows.T @ rows.conj() / len(rows)
        self.fits += 1
        self._covariance += (present - self._covariance) / min(self.fits, _LASTING)
        modes, powers = _modes((present + self._covariance) / (2 * noise))
        self._strongest.set_modes(modes[:, :LANES], powers[:LANES], noise)
        spectrum = self._choose_spectrum(taps, noise, present, elapsed)
        totals = spectrum.shares.cumsum()
        low, high = totals.searchsorted([totals[-1] * _OUTSIDE_SPREAD / 2, totals[-1] * (1 - _OUTSIDE_SPREAD / 2)])
        self.spread = float(high - low) / (2 * self._grid.period * self._grid.bins)
        return Learned(modes, powers, spectrum)

    def _choose_spectrum(self, taps: Array, noise: float, covariance: Array, elapsed: float) -> Spectrum:
        """Fit the latest spectrum, and take it or the lasting one. `covariance` is that of the `taps` in memory."""
        fitter, group, times = self._fitter, self._strongest, self._grid.times
        modes, lasting, latest = group.project(taps, 0, 0.0, 0.0), 0.0, 0.0
        before, self._seen_rate = self._seen_rate, fitter.doppler_rate(modes[-1, : len(times), :, 0] @ [1, 1j])
        if self.fits > 1:
            lasting = fitter.log_likelihood(self._lasting, modes, group.powers)
            latest = fitter.log_likelihood(self._latest, group.project(taps, 0, self.rate, elapsed), group.powers)
        # Fading can look like a rate for a moment, but not twice alike.
        had_rate, self.rate = self.rate, self._seen_rate * (abs(self._seen_rate - before) < 0.5 * abs(before))
        self._preference += (lasting - latest - self._preference) / _COMPARED
        modes, self._followed = group.project(taps, 0, self.rate, 0.0), self._followed + 1
        self._calm_fits = 0 if self.fits == 1 or fitter.surprise > _SURPRISE else self._calm_fits + 1
        if afresh := self.rate or had_rate or self._calm_fits < _FIRST_FITS or self._followed >= _MOST_FOLLOWED:
            straightening = np.exp(-1j * np.pi * self.rate * times[:, None] ** 2) * noise**-0.5
            self._fit, self._followed = fitter.fit(taps.reshape(len(times), -1) * straightening, modes, group.powers), 0
        else:
            self._fit = fitter.follow(self._fit, modes, group.powers)
        fit, self._latest = self._fit, self._fit.widened(_WIDENING)
        if (
            afresh
            and self.fits > 1
            and lasting + _OUTDATED * len(modes) < fitter.log_likelihood(self._latest, modes, group.powers)
        ):
            self.fits, self._covariance, self._preference = 1, covariance, 0.0
        self._lasting = self._lasting.mixed(fit.widened(_LASTING_WIDENING), 1 / min(self.fits, _LASTING))
        return self._lasting if self._preference > 0 and not self.rate else self._latest


def _modes(covariance: Array) -> tuple[Array, Array]:
    """The modes (width, modes) that stand out of unit noise, strongest first, and their powers."""
    levels = covariance.diagonal().real
    (taps,) = (levels >= min(1 + _MIN_TAP, levels.max())).nonzero()
    window = slice(taps[0], taps[-1] + 1)
    powers, vectors = np.linalg.eigh(covariance[window, window])
    count = max(int(np.count_nonzero(powers >= 1 + _MIN_MODE)), 1)
    modes = np.zeros((len(levels), count), complex)
    modes[window] = vectors[:, : -count - 1 : -1]
    return modes, np.maximum(powers[: -count - 1 : -1] - 1, 0.1)
