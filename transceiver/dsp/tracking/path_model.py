"""The sparse model of the tracker, and its least-squares refinement.

    snapshot[l, k] = Σ_i exp(j2π ν_i t_k) · (g_i · p(l − τ_i) + d_il) + noise of variance 1

p is the raised cosine. Real filters distort it a little, so each path has a deviation d_il on every tap, with
a Gaussian prior in proportion to the path's power. The deviations are linear and are solved for exactly;
Levenberg-Marquardt moves g, τ and ν. Times are in units of N samples, so ν is in subcarrier spacings. The residual is
never formed: all that a step needs follows from the phasors' inner products with each other and with each tap.

A fast path's mean over a symbol vanishes, so fast paths are fitted to the pilots' samples m in place of the taps l.
Given `copies`, the pilot c_l[m] as each tap delays it, the model is the same but for the pulse, which becomes

    exp(j2π ν_i m / N) · Σ_l p(l − τ_i) · c_l[m],     with m = 0 in the symbol's middle.

That tells apart the Dopplers which the pilots' rate aliases. `width` is then N.
"""

import math
from typing import NamedTuple

import numpy as np

from transceiver.dsp.arrays import Array
from transceiver.dsp.frontend.band import ROLL_OFF
from transceiver.dsp.frontend.pulse import raised_cosine
from transceiver.dsp.kernels.jit import inner_kernel

MAX_PATHS = 12
# A path's row of parameters: its real and imaginary gain, delay and Doppler.
RE, IM, DELAY, DOPPLER = range(4)
NO_COPIES = np.zeros((0, 0), complex)
"""In place of `copies`, for a fit to the taps."""
# The planes of `State.by_tap`.
PULSE, PULSE_SLOPE, SUM, TIMED_SUM, MATCHED, DEVIATION, TAPS = range(7)
# The planes of `State.by_pair`. The first three are the moments.
DEVIATION_COVARIANCE, SPARE = 3, 4
# The rows of `State.vectors`.
_PRIORS, _GRADIENT, _CHANGE = range(3)


class Observed(NamedTuple):
    """What is fitted: `snapshots` (width, pilots) at `times`, their `energy`, and any `copies` (taps, width)."""

    snapshots: Array
    times: Array
    energy: float
    copies: Array


class State(NamedTuple):
    """The model at one set of paths. Each array has room for `MAX_PATHS` of them, and for the widest snapshots.

    Attributes:
        phasors: e_ik = exp(j2π ν_i t_k), (paths, pilots).
        by_tap: (planes, paths, width). They are p(l − τ_i) and its derivative by τ_i; Σ_k conj(e_ik) · snapshot[l, k],
            the same with the weights t_k, and the first less what the pulses give it; the deviations' posterior means;
            and each path's taps at time 0.
        by_pair: (planes, paths, paths). They are Σ_k t_k^m · conj(e_ik) · e_jk for m = 0, 1, 2; the covariance of one
            tap's deviations; and two that are spare.
        hessian: Re(Jᴴ W J), where W takes out what the deviations can explain, and room for its Cholesky factor.
        vectors: the deviations' prior variances, Re(Jᴴ r), and room for a step.
        trial: room for the paths after that step.
    """

    phasors: Array
    by_tap: Array
    by_pair: Array
    hessian: Array
    vectors: Array
    trial: Array

    @classmethod
    def empty(cls, pilots: int, width: int) -> "State":
        return cls(
            np.zeros((MAX_PATHS, pilots), complex),
            np.zeros((TAPS + 1, MAX_PATHS, width), complex),
            np.zeros((SPARE + 2, MAX_PATHS, MAX_PATHS), complex),
            np.zeros((2, 4 * MAX_PATHS, 4 * MAX_PATHS)),
            np.zeros((3, 4 * MAX_PATHS)),
            np.zeros((MAX_PATHS, 4)),
        )


@inner_kernel
def squared(value: complex) -> float:
    return value.real * value.real + value.imag * value.imag


@inner_kernel
def phasor_of(cycles: float) -> complex:
    """exp(j2π · cycles) to ten digits, by a series for a quarter of the angle. A loop of these can be vectorised."""
    x = (cycles - np.rint(cycles)) * (np.pi / 2)
    y = x * x
    sine = x * (1 - y / 6 * (1 - y / 20 * (1 - y / 42 * (1 - y / 72 * (1 - y / 110)))))
    cosine = 1 - y / 2 * (1 - y / 12 * (1 - y / 30 * (1 - y / 56 * (1 - y / 90 * (1 - y / 132)))))
    sine, cosine = 2 * sine * cosine, 1 - 2 * sine * sine
    return complex(1 - 2 * sine * sine, 2 * sine * cosine)


@inner_kernel
def tap_pulse(delay: float, width: int, pulse: Array, slope: Array) -> None:
    """p(l − `delay`) for each tap l, and its derivative by the delay."""
    fast, slow, step = phasor_of(-delay / 2), phasor_of(-ROLL_OFF * delay / 2), phasor_of(ROLL_OFF / 2)
    for tap in range(width):
        t = tap - delay
        below = np.pi * t * (1 - (2 * ROLL_OFF * t) ** 2)
        if abs(below) < 1e-2:
            early, late = raised_cosine(t - 1e-3), raised_cosine(t + 1e-3)
            value, change = (early + late) / 2, (late - early) / 2e-3
        else:
            value = fast.imag * slow.real / below
            change = fast.real * slow.real - ROLL_OFF * fast.imag * slow.imag - value * (1 - 12 * (ROLL_OFF * t) ** 2)
            change *= np.pi / below
        pulse[tap], slope[tap] = value, -change
        fast, slow = -fast, slow * step


@inner_kernel
def _sample_pulses(doppler: float, copies: Array, in_taps: Array, out: Array) -> None:
    """What the pulse `in_taps` gives the samples of a pilot."""
    width = copies.shape[1]
    rotation, phasor = phasor_of(doppler / width), phasor_of(-0.5 * doppler * (width - 1) / width)
    for m in range(width):
        total = 0j
        for tap in range(len(copies)):
            total += in_taps[tap].real * copies[tap, m]
        out[m], phasor = total * phasor, phasor * rotation


@inner_kernel
def _moments(phasors: Array, values: Array, times: Array) -> tuple[complex, complex, complex]:
    """Σ_k t_k^m · conj(phasors[k]) · values[k] for m = 0, 1, 2."""
    zeroth = first = second = 0j
    for k in range(len(times)):
        product = phasors[k].conjugate() * values[k]
        timed = complex(product.real * times[k], product.imag * times[k])
        zeroth, first = zeroth + product, first + timed
        second += complex(timed.real * times[k], timed.imag * times[k])
    return zeroth, first, second


@inner_kernel
def invert(matrix: Array, size: int) -> float:
    """Gauss-Jordan in place, for a small positive definite matrix. Returns its determinant."""
    determinant = 1.0
    for i in range(size):
        determinant *= matrix[i, i].real
        scale, matrix[i, i] = 1 / matrix[i, i].real, 1
        for j in range(size):
            matrix[i, j] *= scale
        for row in range(size):
            if row != i:
                factor, matrix[row, i] = matrix[row, i], 0
                for j in range(size):
                    matrix[row, j] -= factor * matrix[i, j]
    return determinant


@inner_kernel
def _correlate(observed: Observed, paths: Array, phasors: Array, by_tap: Array, by_pair: Array) -> None:
    """The phasors and pulses of `paths`, and their inner products."""
    snapshots, times, _, copies = observed
    for i in range(len(paths)):
        own, doppler = phasors[i], paths[i, DOPPLER]
        for k in range(len(times)):
            own[k] = phasor_of(doppler * times[k])
        # With copies, the pulse on the taps passes through the planes of the sums.
        first, taps = (SUM, len(copies)) if len(copies) else (PULSE, len(snapshots))
        tap_pulse(paths[i, DELAY], taps, by_tap[first, i], by_tap[first + 1, i])
        for plane in range(first):
            _sample_pulses(doppler, copies, by_tap[first + plane, i], by_tap[plane, i])
        for tap in range(len(snapshots)):
            by_tap[SUM, i, tap], by_tap[TIMED_SUM, i, tap], _ = _moments(own, snapshots[tap], times)
        for j in range(i + 1):
            by_pair[0, i, j], by_pair[1, i, j], by_pair[2, i, j] = _moments(own, phasors[j], times)
            for m in range(3):
                by_pair[m, j, i] = by_pair[m, i, j].conjugate()


@inner_kernel
def _deviate(paths: Array, priors: Array, width: int, by_tap: Array, by_pair: Array) -> float:
    """Solve for the deviations. Returns the energy that the model explains, less the deviations' prior cost."""
    count, gram, covariance, explained = len(paths), by_pair[0], by_pair[DEVIATION_COVARIANCE], 0.0
    for i in range(count):
        for j in range(count):
            covariance[i, j] = gram[i, j]
        covariance[i, i] += 1 / priors[i]
        for tap in range(width):
            by_tap[TAPS, i, tap] = complex(paths[i, RE], paths[i, IM]) * by_tap[PULSE, i, tap]
    invert(covariance, count)
    for tap in range(width):
        for i in range(count):
            matched = by_tap[SUM, i, tap]
            for j in range(count):
                matched -= gram[i, j] * by_tap[TAPS, j, tap]
            by_tap[MATCHED, i, tap] = matched
            explained += (by_tap[TAPS, i, tap].conjugate() * (by_tap[SUM, i, tap] + matched)).real
        for i in range(count):
            deviation = 0j
            for j in range(count):
                deviation += covariance[i, j] * by_tap[MATCHED, j, tap]
            by_tap[DEVIATION, i, tap] = deviation
            by_tap[TAPS, i, tap] += deviation
            explained += (by_tap[MATCHED, i, tap].conjugate() * deviation).real
    return explained


@inner_kernel
def _gradient(paths: Array, width: int, ridge: float, by_tap: Array, by_pair: Array, out: Array) -> None:
    """Re(Jᴴ r), with the ridge on the gains."""
    for i in range(len(paths)):
        gain, by_gain, by_delay, by_doppler = complex(paths[i, RE], paths[i, IM]), 0j, 0j, 0j
        for tap in range(width):
            level, slope = by_tap[SUM, i, tap], by_tap[TIMED_SUM, i, tap]
            for j in range(len(paths)):
                level -= by_pair[0, i, j] * by_tap[TAPS, j, tap]
                slope -= by_pair[1, i, j] * by_tap[TAPS, j, tap]
            by_gain += level * by_tap[PULSE, i, tap].conjugate()
            by_delay += level * by_tap[PULSE_SLOPE, i, tap].conjugate()
            by_doppler += slope * by_tap[TAPS, i, tap].conjugate()
        out[4 * i + RE], out[4 * i + IM] = by_gain.real - ridge * gain.real, by_gain.imag - ridge * gain.imag
        out[4 * i + DELAY], out[4 * i + DOPPLER] = (gain.conjugate() * by_delay).real, 2 * np.pi * by_doppler.imag


@inner_kernel
def _hessian(paths: Array, width: int, ridge: float, by_tap: Array, by_pair: Array, out: Array) -> None:
    """The lower triangle of Re(Jᴴ W J).

    Each column of J is a factor, times a function of time, times one of delay, so its products separate.
    """
    count = len(paths)
    for m in range(2):
        for i in range(count):
            for j in range(count):
                total = 0j
                for k in range(count):
                    total += by_pair[DEVIATION_COVARIANCE, i, k] * by_pair[m, k, j]
                by_pair[SPARE + m, i, j] = total
    for i in range(count):
        for j in range(i + 1):
            # In time: with no weight, with t on the right or on the left, and with t on both sides.
            plain, right, left, both = by_pair[0, i, j], by_pair[1, i, j], by_pair[1, i, j], by_pair[2, i, j]
            for k in range(count):
                level, slope = by_pair[SPARE, k, j], by_pair[SPARE + 1, k, j]
                plain, right = plain - by_pair[0, i, k] * level, right - by_pair[0, i, k] * slope
                left, both = left - by_pair[1, i, k] * level, both - by_pair[1, i, k] * slope
            # In delay: the same, with the pulse's slope in place of t.
            pulses = right_slope = left_slope = slopes = 0j
            for tap in range(width):
                own, own_slope = by_tap[PULSE, i, tap].conjugate(), by_tap[PULSE_SLOPE, i, tap].conjugate()
                level, slope = by_tap[PULSE, j, tap], by_tap[PULSE_SLOPE, j, tap]
                pulses, right_slope = pulses + own * level, right_slope + own * slope
                left_slope, slopes = left_slope + own_slope * level, slopes + own_slope * slope
            own, other, turn = complex(paths[i, RE], -paths[i, IM]), complex(paths[j, RE], paths[j, IM]), 2j * np.pi
            by_gain = plain * pulses, plain * right_slope * other, right * pulses * other * turn
            by_delay = plain * left_slope, plain * slopes * other, right * left_slope * other * turn
            by_doppler = left * pulses, left * right_slope * other, both * pulses * other * turn
            _set_row(out[4 * i + RE], 4 * j, 1 + 0j, by_gain)
            _set_row(out[4 * i + IM], 4 * j, -1j, by_gain)
            _set_row(out[4 * i + DELAY], 4 * j, own, by_delay)
            _set_row(out[4 * i + DOPPLER], 4 * j, -turn * own, by_doppler)
        for a in range(4):
            # The delay and Doppler get a weak prior too, for a path whose gain has fallen to zero.
            out[4 * i + a, 4 * i + a] += ridge if a <= IM else 1.0


@inner_kernel
def _set_row(row: Array, first: int, factor: complex, products: tuple[complex, complex, complex]) -> None:
    """One path's four entries, from the `products` with the derivatives by its gain, delay and Doppler."""
    row[first + RE], row[first + IM] = (factor * products[0]).real, -(factor * products[0]).imag
    row[first + DELAY], row[first + DOPPLER] = (factor * products[1]).real, (factor * products[2]).real


@inner_kernel
def _cholesky(matrix: Array, size: int, damping: float, factor: Array) -> None:
    """The Cholesky factor of matrix + damping · its diagonal, with its own diagonal inverted."""
    for j in range(size):
        for i in range(j, size):
            total = matrix[i, j] * (1 + damping) if i == j else matrix[i, j]
            for k in range(j):
                total -= factor[i, k] * factor[j, k]
            factor[i, j] = total * factor[j, j] if j < i else 1 / math.sqrt(max(total, 1e-12 * matrix[i, i]))


@inner_kernel
def _solve(factor: Array, size: int, vector: Array) -> None:
    for i in range(size):
        total = vector[i]
        for k in range(i):
            total -= factor[i, k] * vector[k]
        vector[i] = total * factor[i, i]
    for i in range(size - 1, -1, -1):
        vector[i] = solved = vector[i] * factor[i, i]
        for k in range(i):
            vector[k] -= factor[i, k] * solved


@inner_kernel
def parameter_covariance(hessian: Array, out: Array) -> None:
    """Half the inverse of Re(Jᴴ W J), since the noise is complex. `hessian` is a state's."""
    _cholesky(hessian[0], len(out), 1e-10, hessian[1])
    for i in range(len(out)):
        for j in range(len(out)):
            out[i, j] = 0.5 * (i == j)
        _solve(hessian[1], len(out), out[i])


@inner_kernel
def refine(observed: Observed, paths: Array, mismatch: float, steps: int, rough: float, state: State) -> float:
    """Move `paths` by up to so many `steps`, and leave `state` there.

    Returns the misfit: the residual's energy plus the deviations' prior cost. `mismatch` is a deviation's prior
    variance over its path's power. A ridge on the gains stops two large ones from cancelling, which would not
    extrapolate. A step must promise the share `rough` of the misfit that noise does not explain.
    """
    phasors, by_tap, by_pair, hessian, vectors, room = state
    count, width, ridge = len(paths), len(observed.snapshots), len(observed.times) / observed.energy
    priors, gradient, change, trial = vectors[_PRIORS], vectors[_GRADIENT], vectors[_CHANGE], room[: len(paths)]
    for i in range(count):
        priors[i] = mismatch * min(paths[i, RE] ** 2 + paths[i, IM] ** 2, 1 / ridge) + 1e-9
    # `moved` says that the trial differs from the paths. One that does not is always taken.
    misfit, damping, moved = 0.0, 1e-3, False
    while True:
        gain_growth = 0.0
        for i in range(count):
            for a in range(4):
                trial[i, a] = paths[i, a] + (change[4 * i + a] if moved else 0.0)
                gain_growth += (trial[i, a] ** 2 - paths[i, a] ** 2) * (a <= IM)
        _correlate(observed, trial, phasors, by_tap, by_pair)
        reached = observed.energy - _deviate(trial, priors, width, by_tap, by_pair)
        taken = not moved or reached + ridge * gain_growth < misfit
        if taken:
            for i in range(count):
                for a in range(4):
                    paths[i, a] = trial[i, a]
            misfit = reached
            _gradient(paths, width, ridge, by_tap, by_pair, gradient)
            _hessian(paths, width, ridge, by_tap, by_pair, hessian[0])
        damping, expected_drop = damping / 10 if taken else max(damping * 30, 1e-3), 0.0
        if steps > 0:
            for a in range(4 * count):
                change[a] = gradient[a]
            _cholesky(hessian[0], 4 * count, damping, hessian[1])
            _solve(hessian[1], 4 * count, change)
            for a in range(4 * count):
                expected_drop += change[a] * gradient[a]
        # A step that lowers the misfit by far less than the noise variance moves nothing by more than its uncertainty.
        moved = expected_drop > max(0.02, rough * (misfit - 1.5 * observed.snapshots.size))
        steps = steps - 1 if moved else 0
        if taken and not moved:
            return misfit


@inner_kernel
def residual_energy(misfit: float, count: int, width: int, state: State) -> float:
    """The `misfit` less the deviations' prior cost."""
    for i in range(count):
        for tap in range(width):
            misfit -= squared(state.by_tap[DEVIATION, i, tap]) / state.vectors[_PRIORS, i]
    return misfit


def fast_line_taps(paths: Array, state: State, copies: Array) -> Array:
    """For a state that was fitted with `copies`: the taps (paths, width) that best give each path's samples."""
    width, n = copies.shape
    ramps = np.exp(-2j * np.pi * np.outer(paths[:, DOPPLER], np.arange(n) - (n - 1) / 2) / n)
    # The pilot's spectrum has gaps, so only the deviations are solved for, with a little loading.
    gram = copies.conj() @ copies.T + 0.01 * np.eye(width)
    deviations = np.linalg.solve(gram, copies.conj() @ (state.by_tap[DEVIATION, : len(paths), :n] * ramps).T).T
    pulses = np.empty((len(paths), 2, width), complex)
    for delay, (pulse, slope) in zip(paths[:, DELAY].tolist(), pulses, strict=True):
        tap_pulse(delay, width, pulse, slope)
    return np.ascontiguousarray((paths[:, RE] + 1j * paths[:, IM])[:, None] * pulses[:, 0] + deviations)
