"""Each claim of the paper's results section, as a test on the data."""

from collections.abc import Iterable, Iterator
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from transceiver.dsp.arrays import Array
from transceiver.experiments.paper import curves as c
from transceiver.experiments.paper.curves import Curve, CurveCounts
from transceiver.experiments.paper.evidence import LEVEL, Finding, Ratio, judge, ratio
from transceiver.experiments.paper.probes import MAX_ITERATIONS, Bound, Convergence


class Measurements(NamedTuple):
    """All that was measured. `times` holds the seconds per symbol of OSQP and of Clarabel."""

    curves: CurveCounts
    convergence: dict[int, Convergence]
    bounds: dict[float, Bound]
    times: tuple[Array, Array]


def findings(measured: Measurements) -> list[Finding]:
    """In the order of the paper, and then its one untested assumption."""
    data = measured.curves
    return [*_convergence(measured.convergence), *_estimation(data, measured.bounds), *_precoding(data, measured.times)]


def report(found: list[Finding], command: str) -> str:
    """claims.md."""
    lines = [
        "# The paper's claims, tested",
        "",
        f"Made by `{command}`. Every number is from the block model, and none from a radio.",
        "",
        "The claims are those of the results section of Tang et al., arXiv 2508.12215, in other words. The paper",
        'gives no numbers, so what "close" or "a floor" means is this project\'s reading, and stands in each test.',
        f"A test is a ratio of means over the same channel draws, with a {LEVEL:.0%} bootstrap interval. A claim",
        "**holds** if every interval is inside the limit, and **does not hold** if one is wholly outside it.",
        "",
        "| | Figure | Claim | Verdict |",
        "|---|---|---|---|",
        *(f"| {number} | {each.figure} | {each.claim} | {each.verdict} |" for number, each in enumerate(found, 1)),
        "",
        "## The tests",
    ]
    for number, each in enumerate(found, 1):
        lines += ["", f"**{number}. {each.claim}** {each.test} Verdict: {each.verdict}.", ""]
        lines += [f"- {value}" for value in each.ratios]
    return "\n".join(lines) + "\n"


def _find(
    figure: int, claim: str, what: str, ratios: list[Ratio], low: float = -np.inf, high: float = np.inf
) -> Finding:
    limits = " and ".join([f"above {low:g}"] * (low > -np.inf) + [f"below {high:g}"] * (high < np.inf))
    return Finding(figure, claim, f"{what} must be {limits}.", judge(ratios, low, high), ratios)


def _errors(data: CurveCounts, curve: Curve, x: float) -> list[float]:
    return data[curve][x].rate.series.sums


def _bers(data: CurveCounts, above: Curve, below: Curve, snrs: Iterable[int], tag: str = "") -> list[Ratio]:
    return [ratio(f"{tag}{snr} dB", [_errors(data, above, snr)], [_errors(data, below, snr)]) for snr in snrs]


def _convergence(runs: dict[int, Convergence]) -> Iterator[Finding]:
    yield _find(
        1,
        "SBL converges in a finite number of iterations.",
        f"The share of draws that meet the tolerance within {MAX_ITERATIONS} iterations",
        [ratio(f"P = {paths}", [run.iterations < MAX_ITERATIONS]) for paths, run in runs.items()],
        low=0.95,
    )
    dips = []
    for paths, run in runs.items():
        lowest = run.norms[:, run.norms.mean(axis=0).argmin()]
        dips += [
            ratio(f"P = {paths}, {name}", [run.norms[:, at]], [lowest]) for name, at in (("first", 0), ("last", -1))
        ]
    yield _find(
        1,
        "The norm of μ first falls and then rises a little.",
        "This depends on the starting values, which the paper does not give. "
        "The mean norm at the first and at the last iteration, over its least,",
        dips,
        low=1,
    )
    yield _find(
        1,
        "More paths need more iterations.",
        "The mean number of iterations, over that with fewer paths,",
        [
            ratio(f"P = {more} and {few}", [runs[more].iterations], [runs[few].iterations])
            for few, more in pairwise(runs)
        ],
        low=1,
    )


def _estimation(data: CurveCounts, bounds: dict[float, Bound]) -> Iterator[Finding]:
    up = {name: Curve("uplink", name) for name in (*c.ESTIMATORS, c.PERFECT)}

    def nmses(above: str, below: str, snrs: Iterable[int], tag: str = "") -> list[Ratio]:
        return [ratio(f"{tag}{x} dB", [data[up[above]][x].nmse.sums], [data[up[below]][x].nmse.sums]) for x in snrs]

    partial = "The NMSE with 12 of the grid's 15 atoms, over that with all,"
    yield _find(
        2, "Keeping the 4P strongest atoms helps below 10 dB.", partial, nmses(c.PARTIAL, c.LAPLACE, (0, 5)), high=1
    )
    yield _find(2, "It does harm above 10 dB.", partial, nmses(c.PARTIAL, c.LAPLACE, (15, 20, 25, 30)), low=1)
    yield _find(
        2,
        "The Laplace prior improves SBL at every SNR.",
        "The NMSE with it, over that without,",
        nmses(c.LAPLACE, c.GAUSSIAN, c.UPLINK_SNRS),
        high=1,
    )
    yield _find(
        2,
        "The BCRB bounds every estimator.",
        "The least mean squared error of any estimator, over the bound,",
        [
            ratio(f"{x} dB", [min((data[up[name]][x].mse.sums for name in c.ESTIMATORS), key=sum)], [bound.mse.sums])
            for x, bound in bounds.items()
        ],
        low=1,
    )
    rivals = {x: min((c.GAUSSIAN, c.OMP, c.MMSE), key=lambda name: data[up[name]][x].nmse.mean) for x in c.UPLINK_SNRS}
    yield _find(
        2,
        "SBL with the Laplace prior comes closest to that bound.",
        "The paper leaves MMSE out of this comparison. SBL's NMSE, over that of the best other estimator,",
        [each for x, name in rivals.items() for each in nmses(c.LAPLACE, name, [x], f"{name}, ")],
        high=1,
    )
    omp = data[up[c.OMP]]
    floor = [ratio("30 and 25 dB", [omp[30].nmse.sums], [omp[25].nmse.sums])]
    yield _find(2, "OMP's NMSE has a floor.", "Its NMSE, over that at 5 dB less,", floor, low=0.5)
    yield _find(2, "SBL beats OMP at low SNR.", "SBL's NMSE, over OMP's,", nmses(c.LAPLACE, c.OMP, (0, 5)), high=1)
    yield _find(
        3,
        "With SBL the uplink's BER is close to that with perfect CSI.",
        "Its BER, over that one,",
        _bers(data, up[c.LAPLACE], up[c.PERFECT], range(0, 21, 5)),
        high=2,
    )
    floor = [ratio("30 and 25 dB", [_errors(data, up[c.OMP], 30)], [_errors(data, up[c.OMP], 25)])]
    yield _find(3, "With OMP the uplink's BER has a floor.", "Its BER, over that at 5 dB less,", floor, low=0.5)


def _precoding(data: CurveCounts, times: tuple[Array, Array]) -> Iterator[Finding]:
    def both(above: tuple[str, str], below: tuple[str, str], snrs: Iterable[int]) -> list[Ratio]:
        pairs = ((Curve(*above, each), Curve(*below, each), f"{each.upper()}, ") for each in c.MODULATIONS)
        return [value for top, bottom, tag in pairs for value in _bers(data, top, bottom, snrs, tag)]

    slp, mmse, against = ("perfect", c.SLP), ("perfect", c.RECEIVER), "SLP's BER, over the MMSE receiver's,"
    right = []
    for modulation, bits in zip(c.MODULATIONS, (2, 3), strict=True):
        counts = data[Curve(*slp, modulation)][20]
        right.append(Ratio(f"{modulation.upper()}, 20 dB", *(bits * ber for ber in (counts.ber, *counts.interval()))))
    yield _find(
        4,
        "After SLP most points lie in their own decision region, with no equaliser.",
        "The bit errors per point, here with a 95% interval,",
        right,
        high=0.05,
    )
    yield _find(5, "SLP is comparable to the MMSE receiver.", against, both(slp, mmse, range(0, 16, 5)), high=1.5)
    yield _find(5, "SLP beats the MMSE receiver at high SNR.", against, both(slp, mmse, (20, 25)), high=1)
    yield _find(5, "SLP is worse at low SNR.", against, both(slp, mmse, (0, 5)), low=1)
    yield _find(5, "That gap is negligible.", against, both(slp, mmse, (0, 5)), high=1.1)
    (slp4, slp8), (mmse4, mmse8) = ([_errors(data, Curve(*s, each), 20) for each in c.MODULATIONS] for s in (slp, mmse))
    yield _find(
        5,
        "SLP's advantage grows with the order of the modulation.",
        "SLP's BER over the MMSE receiver's for 8PSK, over the same for QPSK,",
        [ratio("20 dB", [slp8, mmse4], [mmse8, slp4])],
        high=1,
    )
    solvers = both(("perfect", c.QP), ("perfect", c.SOCP), c.SOLVER_SNRS)
    yield _find(5, "The QP gives what the SOCP gives.", "The QP's BER, over the SOCP's,", solvers, low=0.95, high=1.05)
    speed = [ratio("QPSK", times[:1], times[1:])]
    yield _find(5, "The QP is cheaper to solve.", "OSQP's time on this host, over Clarabel's,", speed, high=1)
    estimated = ("estimated", c.SLP)
    yield _find(
        6,
        "With estimated CSI, SLP is still comparable to the MMSE receiver.",
        against,
        both(estimated, ("estimated", c.RECEIVER), range(0, 16, 5)),
        high=1.5,
    )
    yield _find(
        6,
        "Estimated CSI costs SLP little.",
        "Its BER, over that with perfect CSI,",
        both(estimated, slp, range(0, 21, 5)),
        high=2,
    )
    cut, full = (Curve("truncated", f"k_v = {reach}") for reach in c.TRUNCATIONS), Curve("truncated", c.FULL)
    yield _find(
        7,
        "Truncating the channel matrix raises the BER.",
        "The BER, over that with the full matrix,",
        [value for curve in cut for value in _bers(data, curve, full, [20], f"{curve.name}, ")],
        low=1,
    )
    held, perfect = Curve("lead", c.HELD), Curve("lead", c.PERFECT)
    yield _find(
        8,
        "The uplink's estimate serves the downlink unchanged (assumed, not claimed).",
        "The BER with the estimate held, over that with perfect CSI,",
        [ratio(f"{1e3 * s:g} ms", [_errors(data, held, s)], [_errors(data, perfect, s)]) for s in c.LEADS_S[:4]],
        high=2,
    )
