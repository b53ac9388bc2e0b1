"""Finds the paths of `path_model`: one at a time, from the peak of the residual's delay-Doppler periodogram."""

import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from transceiver.dsp.arrays import Array, energy, power
from transceiver.dsp.frontend.pulse import raised_cosine
from transceiver.dsp.kernels.jit import kernel
from transceiver.dsp.kernels.simd import LANES, divide, lane, lane_array, load, maximum, pack_columns, store
from transceiver.dsp.tracking.path_model import DELAY, DOPPLER, IM, RE, State, parameter_covariance, refine

MAX_PATHS = 12
# A path with this share of the power is a strong one.
_STRONG = 0.01
# Refinement steps after each new path, and at the end.
_STEPS = np.array([5, 12])
# The prior variance of a pulse's deviation on one tap. It is learned over frames, within these limits.
_LEAST_BEND, _FIRST_BEND, _MOST_BEND = 1e-6, 6e-4, 5e-2

Hint = Callable[[Array], Array]


class PathFit(NamedTuple):
    """The fitted paths, for snapshots scaled to unit noise.

    Attributes:
        state: the model.
        covariance: of its parameters, flattened, (4·paths, 4·paths).
        bend: the prior that it was fitted with.
        stand_apart: whether each path has a place of its own. A fading cluster shows as paths that crowd together.
    """

    state: State
    covariance: Array
    bend: float
    stand_apart: bool

    @property
    def gains(self) -> Array:
        """(paths,)"""
        return self.state.paths[:, RE] + 1j * self.state.paths[:, IM]

    def evidence(self) -> float:
        """Laplace's approximation: the misfit, and the price of the deviations and of each path's parameters."""
        pilots, width = self.state.residual.shape
        strengths = power(self.gains)
        narrowing = np.log(self.bend * strengths + 1e-9).sum() - np.linalg.slogdet(self.state.deviation_covariance)[1]
        return (
            -self.state.misfit - width * max(float(narrowing), 0) - float((2 * np.log1p(pilots * strengths) + 6).sum())
        )


@kernel
def _stand_apart(paths: Array, span: float) -> bool:
    for i in range(len(paths)):
        for j in range(i):
            # Among a few paths, Doppler can part two of one delay. Among many, it is how a fast cluster looks.
            resolved = len(paths) <= MAX_PATHS // 2 and abs(paths[i, DOPPLER] - paths[j, DOPPLER]) * span > 2
            if abs(paths[i, DELAY] - paths[j, DELAY]) < 0.6 and not resolved:
                return False
    return len(paths) < MAX_PATHS


@kernel
def _peak(state: State, steering: Array, dopplers: Array, grid: Array, work: Array, path: Array) -> float:
    """Set `path` to the one that would explain most, on a grid of half samples. Return how much."""
    (pilots, width), count = state.residual.shape, len(state.paths)
    best = 0.0
    for group in range(len(steering) // pilots):
        for column in range(width + count):
            total = load(work, 0) * 0.0
            for k in range(pilots):
                value = state.residual[k, column] if column < width else state.turns[column - width, k]
                total += load(steering, group * pilots + k) * value
            store(work, column, total)
        # At a Doppler that a path has already, that path's deviations explain most of a new one.
        free = load(work, 0).real * 0.0 + pilots
        for i in range(count):
            for j in range(count):
                free -= (
                    load(work, width + i) * state.deviation_covariance[i, j] * load(work, width + j).conjugate()
                ).real
        inverse = divide(1.0, maximum(free, 1e-4 * pilots))
        for half in range(2 * width - 1):
            total, norm = load(work, 0) * 0.0, 0.0
            for tap in range(max(0, half // 2 - 2), min(width, half // 2 + 4)):
                weight = grid[abs(2 * tap - half)]
                total, norm = total + load(work, tap) * weight, norm + weight**2
            gain = total * inverse * (1 / norm)
            explained = (gain * total.conjugate()).real
            for j in range(min(LANES, len(dopplers) - group * LANES)):
                if lane(explained, j) > best:
                    best = lane(explained, j)
                    path[RE], path[IM] = lane(gain.real, j), lane(gain.imag, j)
                    path[DELAY], path[DOPPLER] = half / 2, dopplers[group * LANES + j]
    return best


@kernel
def _with_rows(paths: Array, count: int, skip: int) -> Array:
    """A copy with room for `count` paths, and without path number `skip`."""
    out = np.zeros((count, 4))
    for i in range(len(paths)):
        if i != skip:
            for a in range(4):
                out[i - (0 <= skip < i), a] = paths[i, a]
    return out


@kernel
def _fit(
    start: Array, snapshots: Array, times: Array, bend: float, total: float, threshold: float, search: tuple[Array, ...]
) -> tuple[State, Array]:
    """Add paths to `start` while one would explain more than `threshold`. `total` is the snapshots' energy."""
    # From an array, because numba compiles a callee anew for each literal that it is given.
    rough, fine, none, ridge = _STEPS[0], _STEPS[1], -_STEPS[0], len(times) / total
    state, hessian = refine(start, snapshots, times, bend, ridge, rough)
    for count in range(len(start), MAX_PATHS):
        paths = _with_rows(state.paths, count + 1, none)
        if _peak(state, search[0], search[1], search[2], search[3], paths[count]) < threshold and count > 0:
            break
        state, hessian = refine(paths, snapshots, times, bend, ridge, rough)
    state, hessian = refine(state.paths, snapshots, times, bend, ridge, fine)
    # An early guess that fell between two paths leaves a spare one behind.
    while len(state.paths) > 1:
        weakest, least = none, np.inf
        for i in range(len(state.paths)):
            strength = state.paths[i, RE] ** 2 + state.paths[i, IM] ** 2
            if strength < least:
                weakest, least = i, strength
        if not least * ridge < 0.03:
            break
        fewer, fewer_hessian = refine(
            _with_rows(state.paths, len(state.paths) - 1, weakest), snapshots, times, bend, ridge, rough
        )
        if not fewer.misfit < state.misfit + threshold:
            break
        state, hessian = fewer, fewer_hessian
    return state, parameter_covariance(hessian)


@kernel
def _bend_ratio(state: State, bend: float, span: float) -> float:
    """The deviations' energy over what their prior expects: MacKay's update. 1 if this frame cannot tell."""
    (count, width), paths = state.deviations.shape, state.paths
    lowest, highest, crowded = np.inf, -np.inf, False
    for i in range(count):
        for j in range(i):
            cells = abs(paths[i, DOPPLER] - paths[j, DOPPLER]) * span
            crowded |= cells < 1
            if cells < 0.1 and abs(paths[i, DELAY] - paths[j, DELAY]) < 1.6:
                lowest, highest = min(lowest, paths[i, DOPPLER]), max(highest, paths[i, DOPPLER])
    # Twins at two separate Dopplers are no accident: they are making up a pulse that the prior forbids.
    if (highest - lowest) * span > 1:
        return 4.0
    # Otherwise, paths of nearly one Doppler and their deviations can stand in for each other.
    if crowded or count == 1:
        return 1.0
    seen = expected = 0.1
    for i in range(count):
        prior = bend * (paths[i, RE] ** 2 + paths[i, IM] ** 2) + 1e-9
        expected += max(width - 1.5, 0.0) * max(1 - state.deviation_covariance[i, i].real / prior, 0.0)
        for tap in range(width):
            seen += (state.deviations[i, tap].real ** 2 + state.deviations[i, tap].imag ** 2) / prior
    return seen / expected


class PathFitter:
    """Fits paths to snapshots taken at `times` (pilots,), with Dopplers within ±max_doppler."""

    def __init__(self, times: Array, max_doppler: float, max_width: int) -> None:
        self._times, self._span = times, float(np.ptp(times))
        steps = int(np.ceil(max_doppler * 2.5 * np.ptp(times)))
        dopplers = np.linspace(-max_doppler, max_doppler, 2 * steps + 1)
        steering = pack_columns(np.exp(-2j * np.pi * np.outer(times, dopplers)), np.float32)
        grid = np.array([raised_cosine(half / 2) for half in range(8)])
        self._search = steering, dopplers, grid, lane_array(max_width + MAX_PATHS, np.float32)
        # The square and the cube of time, less their parts along a straight line.
        self._bends = np.linalg.qr(np.vander(times, 4, increasing=True))[0][:, 2:]
        self._bend = _FIRST_BEND

    def fit(self, snapshots: Array, hint: Hint | None = None) -> PathFit:
        """Fit `snapshots` (pilots, width), whose noise has unit variance. `hint` guesses their delays."""
        total, width = energy(snapshots), snapshots.shape[1]
        # Noise alone passes the first term about once in twenty frames. The second is 45 dB below the channel.
        threshold = max(math.log(len(self._search[1]) * width) + 3, 3e-5 * total)

        def from_paths(start: Array, values: Array = snapshots) -> PathFit:
            state, covariance = _fit(start, values, self._times, self._bend, total, threshold, self._search)
            return PathFit(state, covariance, self._bend, _stand_apart(state.paths, self._span))

        best = from_paths(np.zeros((0, 4)))
        if best.stand_apart:
            return best
        for start, values in self._other_tries(best, snapshots, hint):
            other = from_paths(start, values)
            spared = len(best.state.paths) - len(other.state.paths)
            if (
                values is snapshots or other.stand_apart
            ) and other.state.misfit < best.state.misfit + threshold * spared:
                best = other
                if best.stand_apart:
                    break
        return best

    def _other_tries(self, fit: PathFit, snapshots: Array, hint: Hint | None) -> Iterator[tuple[Array, Array]]:
        """Starts, and the snapshots to fit from each, that may explain a crowded `fit` with fewer paths."""
        paths, strengths = fit.state.paths, power(fit.gains)
        strong = strengths > _STRONG * strengths.sum()
        if _stand_apart(paths[strong], self._span) and not strong.all():
            # An oscillator that wanders, or a train that passes a mast, bends the phase of the whole channel.
            model = fit.state.turns[strong].T @ (fit.gains[strong, None] * fit.state.shapes[0, strong])
            bent = self._bends @ (self._bends.T @ np.angle((snapshots * model.conj()).sum(axis=1)))
            yield paths[strong], snapshots * np.exp(-1j * bent)[:, None]
        # Where Doppler cannot tell paths apart, adding them one by one can go astray. Start with them all in place.
        levels, shares = power(snapshots).mean(axis=0), strengths[:, None] * fit.state.shapes[0] ** 2
        loud = np.flatnonzero(levels > 2 * _STRONG * levels.sum())
        for delays in [loud] if hint is None else [hint(snapshots), loud]:
            if 0 < len(delays) < len(paths):
                taps = np.clip(np.rint(delays).astype(int), 0, len(levels) - 1)
                dopplers = paths[shares[:, taps].argmax(axis=0), DOPPLER]
                gains = (snapshots[:, taps] * np.exp(-2j * np.pi * np.outer(self._times, dopplers))).mean(axis=0)
                yield np.column_stack((gains.real, gains.imag, delays, dopplers)), snapshots

    def learn(self, fit: PathFit) -> None:
        """Move the deviations' prior towards what this frame shows, in small steps."""
        # In this order, NaN gives 4.
        ratio = min(4.0, _bend_ratio(fit.state, fit.bend, self._span))
        self._bend = min(max(self._bend * (0.9 + 0.1 * ratio), _LEAST_BEND), _MOST_BEND)
