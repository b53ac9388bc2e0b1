"""What the channel estimators share: the delay-Doppler dictionary, and the form of their output."""

import math
from numbers import Integral
from typing import NamedTuple, Protocol

import numpy as np
from numpy.typing import ArrayLike

from transceiver.dsp.arrays import MAX_AMPLITUDE, Array, energy, finite_complex, finite_energy, power
from transceiver.dsp.channel import Paths, mean_over_symbol
from transceiver.dsp.kernels.jit import kernel
from transceiver.dsp.pilots import MAX_ATOMS, SLOW_DOPPLER, delayed_copies, grid_points, require_distinct_delays
from transceiver.dsp.pursuit import pursue
from transceiver.dsp.waveform.afdm import Waveform, require_within_prefix, values_of_body

# Fewer pilots than this cannot tell an empty tap from a weak one.
_PILOTS_TO_SCREEN = 8


class FastPaths(NamedTuple):
    """What the pilots show of paths that turn too far within a symbol for the taps' means to describe them.

    Attributes:
        paths: the estimator's atoms, each with its RMS gain over the pilots. These give the coarse Dopplers.
        samples: each pilot as it was received, after its prefix, (pilots, n).
        copies: the pilot's samples as each tap of the snapshots delays them, (width, n).
    """

    paths: Paths
    samples: Array
    copies: Array


class Snapshots(NamedTuple):
    """The channel estimates at the pilots of one frame.

    Attributes:
        taps: each tap's mean over each pilot's N samples, (pilots, width).
        first: the delay of the first tap, in samples.
        noise_var: the noise variance per subcarrier.
        tap_noise: the variance that this noise gives one entry of `taps`.
        fast: set if the estimator allows for fast paths, and these pilots have some.
    """

    taps: Array
    first: int
    noise_var: float
    tap_noise: float
    fast: FastPaths | None = None


class Estimator(Protocol):
    """A channel estimator."""

    def estimate(self, y: ArrayLike) -> Paths:
        """Estimate from one demodulated pilot (n,)."""

    def snapshots(self, received: Array) -> Snapshots:
        """Estimate from the demodulated pilots (pilots, n) of one frame. Unusable ones raise NumericalError."""


@kernel
def occupied_taps(projections: Array, noise_gain: Array, total: float, noise_dimensions: int) -> tuple[int, int, float]:
    """The first and last tap above the noise, and the part of the energy `total` outside the signal subspace.

    `projections` has the taps' levels, and then a basis of the signal.
    """
    (rows, pilots), width = projections.shape, len(noise_gain)
    energies, strongest = np.zeros(rows), 0.0
    for row in range(rows):
        for k in range(pilots):
            energies[row] += projections[row, k].real ** 2 + projections[row, k].imag ** 2
        if row < width:
            energies[row] /= noise_gain[row]
            strongest = max(strongest, energies[row])
        else:
            total -= energies[row]
    first, last, threshold = width - 1, 0, min(strongest, total / noise_dimensions * (1 + 4 / np.sqrt(pilots)))
    for tap in range(width):
        if not energies[tap] < threshold:
            first, last = min(first, tap), tap
    return first, last, total


class Dictionary:
    """The paper's Φ: the pilot as it arrives over each whole delay and each Doppler of a grid.

    Attributes:
        delay, doppler: those of each atom, delay by delay, (atoms,).
        atoms: Φᵀ, (atoms, n).
        gram: Φᴴ Φ, (atoms, atoms).
        noise_gain: from the noise variance to that of each tap's least-squares level, (width,).
        symbol_means: the mean over a symbol of each Doppler's phasor.
        wide: whether the grid has fast Dopplers. It then has too many atoms to fit them all.
    """

    def __init__(self, waveform: Waveform, pilot: ArrayLike, max_delay: int, max_doppler: float, dopplers: int) -> None:
        n = waveform.n
        sent = finite_complex(pilot, "pilot", n)
        if sent.ndim != 1 or not energy(sent) > MAX_AMPLITUDE**-2:
            raise ValueError(f"pilot must be one symbol, shaped ({n},), that is not all zeros")
        if not isinstance(max_delay, Integral) or max_delay < 0:
            raise ValueError(f"max_delay must be a whole number of samples, 0 or more; got {max_delay!r}")
        require_within_prefix(waveform, max_delay)
        self.width: int = max_delay + 1
        self._per_delay: int = dopplers
        if not 0 < self.width * dopplers <= MAX_ATOMS:
            raise ValueError(f"a grid of {self.width} delays by {dopplers} Dopplers must have 1 to {MAX_ATOMS} atoms")
        require_distinct_delays(waveform, sent, self.width, max_doppler)
        grid = np.linspace(-max_doppler, max_doppler, dopplers) if dopplers > 1 else np.zeros(1)
        self.delay: Array = np.repeat(np.arange(self.width), dopplers)
        self.doppler: Array = np.tile(grid, self.width)
        self.wide: bool = max_doppler > SLOW_DOPPLER
        copies = delayed_copies(waveform, sent, self.width)
        self._waveform: Waveform = waveform
        self._copies: Array = copies
        phasors = np.exp(2j * np.pi * np.outer(grid, np.arange(n)) / n)

        def demodulated(shapes: Array) -> Array:
            return values_of_body(waveform, (copies[:, None] * shapes).reshape(-1, n))

        self.atoms: Array = demodulated(phasors)
        self._matched: Array = self.atoms.conj()
        self.gram: Array = self._matched @ self.atoms.T
        self._pilot_energy: float = float(self.gram[0, 0].real)
        self.symbol_means: Array = phasors.mean(axis=1)
        # A level and a slope for each tap model a small Doppler within one symbol almost exactly.
        ramps = demodulated(np.array([np.ones(n), np.linspace(-1, 1, n)]))
        self._ramp_basis: Array = np.linalg.qr(ramps.T)[0].conj()
        # With a window near N/2 the slopes would leave no dimensions in which to measure the noise.
        slopes_fit = 8 * len(ramps) <= 7 * n
        self._signal_basis: Array = self._ramp_basis if slopes_fit else np.linalg.qr(ramps[::2].T)[0].conj()
        loaded_gram = ramps.conj() @ ramps.T + 1e-3 * energy(sent) * np.eye(len(ramps))
        levels = np.linalg.solve(loaded_gram, ramps.conj())[::2]
        self.noise_gain: Array = power(levels).sum(axis=1)
        self._screen: Array = np.vstack((levels, self._ramp_basis.T))

    def correlate(self, received: Array, atoms: slice | Array = slice(None)) -> Array:
        """Φᴴ y for each row of `received` (pilots, n), as (atoms, pilots)."""
        return self._matched[atoms] @ received.T

    def noise_var(self, received: Array) -> float:
        """The power per subcarrier, in `received` (pilots, n), outside the subspace of the window's channels."""
        pilots, n = received.shape
        noise_dimensions = pilots * max(n - self._signal_basis.shape[1], 1)
        return max(energy(received) - energy(received @ self._signal_basis), 0.0) / noise_dimensions

    def screening_rows(self, pilots: int) -> Array:
        """Those that give each tap's level, and then all that the window can explain. None, for too few `pilots`."""
        n = self._waveform.n
        return self._screen[: None if pilots >= _PILOTS_TO_SCREEN and n - self._ramp_basis.shape[1] >= n // 4 else 0]

    def occupied(self, received: Array) -> tuple[slice, float]:
        """The atoms of the taps from the first to the last above the noise, plus one each side. Also `noise_var`."""
        (pilots, n), total = received.shape, finite_energy(received, "a received pilot")
        noise_dimensions = n - self._ramp_basis.shape[1]
        if not len(screen := self.screening_rows(pilots)):
            return slice(0, len(self.atoms)), self.noise_var(received)
        first, last, noise_energy = occupied_taps(screen @ received.T, self.noise_gain, total, noise_dimensions)
        atoms = slice(max(first - 1, 0) * self._per_delay, min(last + 2, self.width) * self._per_delay)
        return atoms, max(noise_energy, 0.0) / (pilots * noise_dimensions)

    def screen(self, received: Array) -> tuple[Array, float, bool]:
        """For a wide grid: the atoms that are worth fitting, the noise variance, and whether any path is fast."""
        (pilots, n), (window, noise_var) = received.shape, self.occupied(received)
        support = pursue(self._matched, received, 5 * n // 8)
        # What a level and a slope for each tap leave unexplained is either noise or fast paths.
        margin = 4 / np.sqrt(pilots * max(n - self._signal_basis.shape[1], 1))
        if noise_var > support.residual_var * (1 + margin) + 1e-6 * energy(received) / received.size:
            return np.sort(support.atoms), support.residual_var, True
        return window.start + np.flatnonzero(abs(self.doppler[window]) <= SLOW_DOPPLER + 1e-9), noise_var, False

    def taps_around(self, atoms: Array, margin: int) -> slice:
        """All atoms of the taps from the first to the last of `atoms`, and of `margin` more taps on each side."""
        first, last = int(self.delay[atoms[0]]) - margin, int(self.delay[atoms[-1]]) + margin
        return slice(max(first, 0) * self._per_delay, min(last + 1, self.width) * self._per_delay)

    def with_fast_paths(self, snapshots: Snapshots, received: Array, paths: Paths) -> Snapshots:
        """The `snapshots` of the pilots `received`, in which an estimator has found these fast `paths`."""
        samples = self._waveform.modulate(received)[:, self._waveform.prefix :]
        copies = self._copies[snapshots.first :][: snapshots.taps.shape[1]]
        return snapshots._replace(fast=FastPaths(paths, np.ascontiguousarray(samples), copies))

    def snapshots(self, gains: Array, atoms: slice, noise_var: float) -> Snapshots:
        """Reduce the `gains` (atoms, pilots) of a run of whole taps to snapshots."""
        taps, first = self.taps_of(gains), atoms.start // self._per_delay
        return Snapshots(taps, first, noise_var, noise_var * self.tap_noise_gain(first, taps.shape[1]))

    def taps_of(self, gains: Array) -> Array:
        """Each tap's mean over the symbol, (pilots, taps), from the `gains` (atoms, pilots) of a run of whole taps."""
        return (gains.T.reshape(-1, self._per_delay) @ self.symbol_means).reshape(gains.shape[1], -1)

    def tap_noise_gain(self, first: int, count: int) -> float:
        """From the noise variance per subcarrier to that of the estimate of one of these taps."""
        # The gain of the whole window's least squares is pessimistic for a narrow one, and 1/‖pilot‖² is ideal.
        return math.sqrt(sum(self.noise_gain[first : first + count].tolist()) / count / self._pilot_energy)


class GridEstimator:
    """An estimator that is defined by the gains that it gives the atoms. The arguments are `SblEstimator`'s."""

    def __init__(
        self, waveform: Waveform, pilot: ArrayLike, max_delay: int, max_doppler: float, doppler_step: float = 0.1
    ) -> None:
        n = self._n = waveform.n
        if not 0 <= max_doppler <= n / 2:
            raise ValueError(f"max_doppler must be from 0 to {n / 2:g} subcarrier spacings; got {max_doppler!r}")
        if not doppler_step >= 1e-9:
            raise ValueError(f"doppler_step must be above 0, and at least 1e-9; got {doppler_step!r}")
        self._dictionary = Dictionary(waveform, pilot, max_delay, max_doppler, grid_points(max_doppler, doppler_step))
        self._described = f"{waveform}, {max_delay=}, {max_doppler=}, {doppler_step=}"

    def __repr__(self) -> str:
        return f"{type(self).__name__}({self._described})"

    def estimate(self, y: ArrayLike) -> Paths:
        """One path per grid point, from one demodulated pilot y (n,)."""
        received = finite_complex(y, "y", self._n)[None]
        if received.ndim != 2:
            raise ValueError(f"y has shape {received.shape[1:]}; give one pilot, shaped ({self._n},)")
        gains, _ = self._fit(received, slice(None))
        return Paths(gains[:, 0], self._dictionary.delay, self._dictionary.doppler)

    def snapshots(self, received: Array) -> Snapshots:
        """Estimate from all pilots (pilots, n) of a frame. It is for the link, and not a public method."""
        if self._dictionary.wide:
            return self._wide_snapshots(received)
        atoms, noise_var = self._dictionary.occupied(received)
        gains, noise_var = self._fit(received, atoms, noise_var)
        return self._dictionary.snapshots(gains, atoms, noise_var)

    def _wide_snapshots(self, received: Array) -> Snapshots:
        dictionary = self._dictionary
        atoms, noise_var, fast = dictionary.screen(received)
        gains, noise_var = self._fit_screened(received, atoms, noise_var)
        # The screen keeps only what stands out in one pilot. The pulse's tails show when the tracker adds them up.
        window = dictionary.taps_around(atoms, 2 * fast)
        snapshots = dictionary.snapshots(gains[window], window, noise_var)
        levels = np.sqrt(power(gains).mean(axis=1))
        if not (fast and (used := levels > 0).any()):
            return snapshots
        paths = Paths(levels[used], dictionary.delay[used], dictionary.doppler[used])
        return dictionary.with_fast_paths(snapshots, received, paths)

    def _fit_screened(self, received: Array, atoms: Array, noise_var: float) -> tuple[Array, float]:
        """The gains of all atoms, and the noise variance. An estimator may save time by fitting only `atoms`."""
        return self._gains(received, noise_var), noise_var

    def _fit(self, received: Array, atoms: slice, noise_var: float | None = None) -> tuple[Array, float]:
        """The gains of `atoms` in each pilot, and the noise variance, which is measured unless it is given."""
        noise_var = self._dictionary.noise_var(received) if noise_var is None else noise_var
        return self._gains(received, noise_var)[atoms], noise_var

    def _gains(self, received: Array, noise_var: float) -> Array:
        """The gain of each atom in each pilot, (atoms, pilots)."""
        raise NotImplementedError


class PerPilotEstimator(Estimator):
    """An `Estimator` for which a subclass gives only `estimate`, whose delays run from 0 to `max_delay`."""

    def __init__(self, waveform: Waveform, pilot: ArrayLike, max_delay: int, max_doppler: float = 0.0) -> None:
        self._n, self._dictionary = waveform.n, Dictionary(waveform, pilot, max_delay, 0.0, 1)
        self._wide = None
        if max_doppler > SLOW_DOPPLER:
            self._wide = Dictionary(waveform, pilot, max_delay, max_doppler, grid_points(max_doppler, SLOW_DOPPLER))

    def snapshots(self, received: Array) -> Snapshots:
        window, noise_var = self._dictionary.occupied(received)
        taps, estimates = np.zeros((self._dictionary.width, len(received)), complex), list(map(self.estimate, received))
        for column, paths in zip(taps.T, estimates, strict=True):
            np.add.at(column, paths.delay, paths.gain * mean_over_symbol(paths.doppler, self._n))
        if self._wide:
            _, residual_var, fast = self._wide.screen(received)
            if fast:
                snapshots = self._dictionary.snapshots(taps, slice(0, len(taps)), residual_var)
                return self._wide.with_fast_paths(snapshots, received, _pooled(estimates))
        return self._dictionary.snapshots(taps[window], window, noise_var)


def _pooled(estimates: list[Paths]) -> Paths:
    """The paths of all pilots, with their gains scaled so that the powers add up to the mean over the pilots."""
    gain, delay, doppler = (
        np.concatenate(part) for part in zip(*((p.gain, p.delay, p.doppler) for p in estimates), strict=True)
    )
    return Paths(abs(gain) / np.sqrt(len(estimates)), delay, doppler)
