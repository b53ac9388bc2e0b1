"""The best fit of paths to one uplink: the search of `path_search`, begun again where it leaves paths unresolved."""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from transceiver.dsp.arrays import Array, energy
from transceiver.dsp.kernels.simd import LANES
from transceiver.dsp.pilots import SLOW_DOPPLER
from transceiver.dsp.tracking.common_phase import smooth_curves, straighten
from transceiver.dsp.tracking.path_error import evidence, expected_error, mismatch_ratio
from transceiver.dsp.tracking.path_model import (
    DOPPLER,
    MAX_PATHS,
    NO_COPIES,
    PULSE,
    SUM,
    Observed,
    State,
    parameter_covariance,
)
from transceiver.dsp.tracking.path_search import FEW_PATHS, STRONG, Search, find_paths, strong_paths

# Pulse mismatch: the prior variance of a pulse's deviation on one tap. It is learned over frames, within these limits.
_MIN_MISMATCH, _INITIAL_MISMATCH, _MAX_MISMATCH = 1e-6, 6e-4, 5e-2
# Paths that only their delays resolve show the deviations poorly, and lower it no further than this.
_MIN_SLOW_MISMATCH = 4e-5
# The step by which one fit may lower that prior for itself.
_TIGHTENING = 8
# A snapshot's highest SNR while paths are sought. It is 25 dB per subcarrier at N = 64.
_SEARCH_SNR = 2e4
_NO_PATHS = np.zeros((0, 4))

Hint = Callable[[Array], Sequence[float]]


class PathFit(NamedTuple):
    """The fitted paths, for snapshots scaled to unit noise.

    Attributes:
        paths: the real and imaginary gain, delay and Doppler of each, (paths, 4).
        observed: what they were fitted to, and `width` its rows.
        state: the model. The fitter's next fit overwrites it.
        mismatch: the prior on pulse mismatch that it was fitted with.
        misfit: the `residual`'s energy plus the deviations' prior cost.
        threshold: how much each path had to explain.
        resolved: whether all paths are separate in delay or Doppler. Those of a fading cluster are not.
        finished: whether the search went on until no path was left to add.
    """

    paths: Array
    observed: Observed
    width: int
    state: State
    mismatch: float
    misfit: float
    residual: float
    threshold: float
    resolved: bool
    finished: bool

    @property
    def powers(self) -> list[float]:
        return [real * real + imag * imag for real, imag, _, _ in self.paths.tolist()]

    @property
    def strong(self) -> list[int]:
        """The numbers of the paths that have a real share of the power."""
        least = STRONG * sum(powers := self.powers)
        return [i for i, power in enumerate(powers) if power > least]

    @property
    def doppler_range(self) -> float:
        """From the lowest Doppler of the strong paths to the highest."""
        dopplers = [self.paths.item(i, DOPPLER) for i in self.strong]
        return max(dopplers, default=0.0) - min(dopplers, default=0.0)

    @property
    def few(self) -> bool:
        """Whether there are too few paths for a fading cluster."""
        return len(self.paths) <= FEW_PATHS

    def covariance(self) -> Array:
        """Of the paths' parameters, flattened, (4·paths, 4·paths)."""
        parameter_covariance(self.state.hessian, out := np.empty((self.paths.size, self.paths.size)))
        return out

    def evidence(self) -> float:
        """The log likelihood of the snapshots, less a constant."""
        return evidence(
            self.paths, self.misfit, self.mismatch, self.state.by_tap, self.state.by_pair, np.empty(self.width)
        )

    def expected_error(self, paths: Array, covariance: Array, horizon: Array) -> float:
        """At the `horizon` times, for these `paths`. They and their `covariance` are its own, or sharper ones."""
        room = np.empty((paths.size + 1, self.width), complex)
        return expected_error(paths, covariance, self.residual, self.state.by_tap, self.state.by_pair, horizon, room)


class PathFitter:
    """Fits paths to snapshots taken at `times` (pilots,), with Dopplers within ±max_doppler.

    With `n`, the samples in a pilot, it fits fast paths to those samples.
    """

    def __init__(self, times: Array, max_doppler: float, max_width: int, n: int = 0) -> None:
        self._times, self._span = times, float(np.ptp(times))
        self._search = Search.of(times, max_doppler, max_width, n)
        self._no_search = self._search._replace(groups=self._search.groups[:0])
        self._states = [State.empty(len(times), max(max_width, n)) for _ in range(2)]
        self._room, self._work = np.zeros((2, MAX_PATHS, 4)), np.zeros((2, len(times)))
        self._curves = smooth_curves(times, 2)
        # A fast path's deviations are spread over a pilot's samples.
        self._mismatch = _INITIAL_MISMATCH * (max_width / n if n else 1)
        # Load now the kernels that only a rare frame calls, so that it does not wait for them.
        fit = self._fit(_NO_PATHS, self._observe(np.ones((1, len(times)), complex), NO_COPIES), self._search)
        fit.expected_error(fit.paths, fit.covariance(), times)
        self._straightened(fit, self._search), fit.evidence(), self._mismatch_ratio(fit)

    def fit(self, snapshots: Array, total: float, hint: Hint | None = None, known: int = 0) -> PathFit:
        """Fit `snapshots` (width, pilots), whose noise has unit variance, and whose energy is `total`.

        `hint` guesses their delays, and `known` is how many strong paths the frames before had.
        """
        fit = self._best_fit(observed := Observed(snapshots, self._times, total, NO_COPIES), self._search, hint)
        if hint and known and len(fit.strong) < known:
            # While two slow paths on neighbouring taps are in phase, they pass for one between them.
            other = self._fit(_start_at(hint(snapshots), fit), observed, self._search, kept=fit)
            if other.resolved and other.misfit < fit.misfit:
                return other
        return fit

    def fit_fast(self, samples: Array, copies: Array, coarse: Array) -> PathFit:
        """Fit the pilots' `samples` (n, pilots), with `copies` of unit energy. Seek paths near `coarse` Dopplers."""
        near = abs(self._search.dopplers[:, None] - np.unique(coarse.round(1))).min(axis=1) < SLOW_DOPPLER
        groups = np.unique(np.flatnonzero(near) // LANES) if near.any() else self._search.groups
        return self._best_fit(self._observe(samples, copies), self._search._replace(groups=groups), None)

    def learn(self, fit: PathFit) -> None:
        """Move the deviations' prior towards what this frame shows, in small steps."""
        # In this order, NaN gives 4.
        ratio = min(4.0, self._mismatch_ratio(fit))
        self._mismatch = min(max(self._mismatch * (0.9 + 0.1 * ratio), _MIN_MISMATCH), _MAX_MISMATCH)

    def _mismatch_ratio(self, fit: PathFit) -> float:
        by_delay = fit.resolved and self._mismatch > _MIN_SLOW_MISMATCH
        return mismatch_ratio(
            fit.paths, fit.width, fit.state.by_tap, fit.state.by_pair, fit.mismatch, self._span, by_delay
        )

    def _observe(self, snapshots: Array, copies: Array) -> Observed:
        return Observed(snapshots, self._times, energy(snapshots), copies)

    def _best_fit(self, observed: Observed, search: Search, hint: Hint | None) -> PathFit:
        # With little noise, the deviations of the first paths take up a missing one whose Doppler is near theirs, and
        # the fit is then close but does not extrapolate. So paths are sought as if there were more noise.
        if observed.energy > (most := len(self._times) * _SEARCH_SNR):
            excess = math.sqrt(observed.energy / most)
            fit = self._find(self._observe(observed.snapshots / excess, observed.copies), search, hint)
            observed = self._observe(fit.observed.snapshots * excess, observed.copies)
            fit = self._fit(fit.paths * (excess, excess, 1, 1), observed, search)
        else:
            fit = self._find(observed, search, hint)
        return fit if fit.resolved or not fit.few else self._tightened(fit)

    def _fit(
        self,
        start: Array,
        observed: Observed,
        search: Search,
        kept: PathFit | None = None,
        mismatch: float = 0.0,
        hasty: bool = False,
    ) -> PathFit:
        """The fit that grows from `start`. It spares the state of the fit that is `kept`."""
        state, mismatch = self._states[kept is not None and kept.state is self._states[0]], mismatch or self._mismatch
        if len(start):
            self._room[0, : len(start)] = start
        found = find_paths(observed[:], self._room, len(start), mismatch, hasty, state[:], search[:])
        return PathFit(self._room[0, : found[0]].copy(), observed, len(observed.snapshots), state, mismatch, *found[1:])

    def _find(self, observed: Observed, search: Search, hint: Hint | None) -> PathFit:
        """The best fit from several starts."""
        if (best := self._fit(_NO_PATHS, observed, search, hasty=True)).resolved:
            return best
        if straightened := self._straightened(best, search):
            return straightened
        if not best.finished and (best := self._fit(best.paths, observed, search)).resolved:
            return best
        for start in () if len(observed.copies) else _starts_by_taps(best, hint):
            if _is_better(other := self._fit(start, observed, search, kept=best), best):
                best = other
            if best.resolved:
                break
        return best

    def _straightened(self, fit: PathFit, search: Search) -> PathFit | None:
        """A better fit, if a curved phase is what leaves `fit` unresolved. Its weak paths then make up that curve."""
        if not (count := strong_paths(fit.paths, self._span, self._room[1])):
            return None
        (snapshots, times, total, copies), (phasors, by_tap, *_) = fit.observed, fit.state
        straight = np.empty(snapshots.shape, complex)
        straighten(snapshots, fit.paths, STRONG, phasors, by_tap, self._curves, self._work, straight)
        other = self._fit(self._room[1, :count], Observed(straight, times, total, copies), search, kept=fit)
        return other if other.resolved and _is_better(other, fit) else None

    def _tightened(self, fit: PathFit) -> PathFit:
        """`fit` with the prior on pulse mismatch lowered for as long as that raises its evidence.

        Unresolved paths compete with the diffuse model, and teach that prior nothing. Left too wide, it costs them
        more evidence the less noise there is, until a right fit loses.
        """
        most = fit.evidence()
        while (mismatch := fit.mismatch / _TIGHTENING) >= _MIN_MISMATCH:
            tighter = self._fit(fit.paths, fit.observed, self._no_search, fit, mismatch)._replace(resolved=False)
            if not (reached := tighter.evidence()) > most:
                break
            fit, most = tighter, reached
        return fit


def _is_better(other: PathFit, fit: PathFit) -> bool:
    return other.misfit < fit.misfit + fit.threshold * (len(fit.paths) - len(other.paths))


def _starts_by_taps(fit: PathFit, hint: Hint | None) -> list[Array]:
    """Starts with a path on each strong tap, which may explain an unresolved `fit` with fewer paths."""
    # Where Doppler cannot tell paths apart, adding them one by one can end in a local minimum. Start with them all.
    snapshots, least = fit.observed.snapshots, 2 * STRONG * fit.observed.energy
    guesses = [hint(snapshots)] if hint else []
    guesses.append([tap for tap, row in enumerate(snapshots) if energy(row) > least])
    return [_start_at(delays, fit) for delays in guesses if 0 < len(delays) < len(fit.paths)]


def _start_at(delays: Sequence[float], fit: PathFit) -> Array:
    """Paths at these `delays`, each with the Doppler of the path of `fit` that is strongest on its tap."""
    by_tap, powers, start = fit.state.by_tap, fit.powers, []
    for delay in delays:
        tap = min(max(round(delay), 0), fit.width - 1)
        levels = [power * abs(by_tap.item(PULSE, i, tap)) ** 2 for i, power in enumerate(powers)]
        gain = by_tap.item(SUM, owner := levels.index(max(levels)), tap) / len(fit.observed.times)
        start.append((gain.real, gain.imag, delay, fit.paths.item(owner, DOPPLER)))
    return np.array(start).reshape(-1, 4)
