"""SLP: the fast solver against general solvers, on the problems that the link met.

The baselines are given their dense matrices for nothing, and each gets the form of the problem in which it
is fastest. The fast solver's time covers building its matrices and factoring them.
"""

from collections.abc import Callable

import numpy as np
from msgspec import Struct
from scipy.linalg import cholesky, solve_triangular
from scipy.optimize import nnls

from transceiver.dsp.arrays import Array
from transceiver.dsp.precoding.precoders import MultiUserPrecoder
from transceiver.dsp.precoding.slp_cost import slp_cost
from transceiver.dsp.precoding.slp_osqp import DualQp, dual_problem
from transceiver.experiments.bench.timing import Stopwatch, Times
from transceiver.phy.bursts import PrecodingProblem
from transceiver.phy.config import PhyConfig

# Adjacent symbols of each burst that the baselines solve, so that a warm start has its chance.
_ROWS = 4


class SolverTiming(Struct, frozen=True):
    """One solver. `loss_db_p95` is against the best answer of them all, and `ratio` its time over ours."""

    per_symbol_us: Times
    loss_db_p95: float
    ratio: float


def _by_nnls(gram: Array, symbols: Array, order: int) -> Array:
    """M⁻¹ z, from the primal: z is the symbols plus steps of 0 or more along the edges of their regions."""
    edges = [1j, -1j, 1] if order == 2 else np.exp([1j * np.pi / order, -1j * np.pi / order])
    factor = cholesky(gram, lower=True, check_finite=False)
    columns = np.column_stack([np.diag(symbols * edge) for edge in edges] + [symbols])
    whitened = solve_triangular(factor, columns, lower=True, check_finite=False)
    real = np.vstack((whitened.real, whitened.imag))
    steps = nnls(real[:, :-1], -real[:, -1])[0]
    return solve_triangular(factor, whitened @ np.r_[steps, 1], lower=True, trans="C", check_finite=False)


def _daqp() -> Callable[[Array], Array] | None:
    try:
        import daqp
    except ImportError:
        return None

    def solve(hessian: Array) -> Array:
        size = len(hessian)
        return daqp.solve(hessian, -np.ones(size), np.zeros((0, size)), np.full(size, 1e30), np.zeros(size))[0]

    return solve


def compare_solvers(config: PhyConfig, problems: list[PrecodingProblem]) -> dict[str, SolverTiming]:
    """By name. DAQP is left out if it is not installed."""
    waveform, order = config.waveform, config.constellation.order
    fast, daqp = MultiUserPrecoder(waveform, order), _daqp()
    osqp = DualQp(config.users * waveform.n * (1 if order == 2 else 2), 2e-4 * np.sin(np.pi / order) ** 2)
    watches = {name: Stopwatch() for name in ("fast", "osqp", "daqp", "nnls") if daqp or name != "daqp"}
    costs: dict[str, list[float]] = {name: [] for name in watches}
    for stacked, symbols, noise_var, starts, *_ in (each.only(config.downlink.data_rows) for each in problems):
        channels = stacked.links()
        ours = watches["fast"].time(fast.precode, channels, symbols, noise_var, starts=starts, per=len(starts))
        for row, start in enumerate(starts[:_ROWS]):
            matrix, wanted = stacked.matrix(waveform, start), symbols[:, row].ravel()
            scale = np.linalg.norm(matrix) / np.sqrt(len(matrix))
            matrix, loading = matrix / scale, len(symbols) * noise_var / scale**2
            hessian, to_x = dual_problem(matrix, wanted, order, loading)
            gram = matrix @ matrix.conj().T + max(loading, 1e-12) * np.eye(len(matrix))
            answers = {
                "fast": ours[:, row].ravel(),
                "osqp": to_x @ watches["osqp"].time(osqp.solve, hessian)[0],
                "nnls": matrix.conj().T @ watches["nnls"].time(_by_nnls, gram, wanted, order),
            }
            if daqp:
                answers["daqp"] = to_x @ watches["daqp"].time(daqp, hessian)
            for name, answer in answers.items():
                costs[name].append(slp_cost(answer, matrix @ answer, wanted, order, loading))
    best = np.min(list(costs.values()), axis=0)
    # The first call of each sets it up.
    for watch in watches.values():
        del watch.seconds[0]
    return {
        name: SolverTiming(
            watch.times(),
            float(np.percentile(10 * np.log10(np.minimum(costs[name] / best, 1e10)), 95)),
            watch.times().p50 / watches["fast"].times().p50,
        )
        for name, watch in watches.items()
    }
