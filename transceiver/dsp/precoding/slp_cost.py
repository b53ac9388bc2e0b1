"""The SLP problem: the constructive region, and the objective by which any two solvers can be compared."""

import numpy as np
from scipy.optimize import minimize_scalar

from transceiver.dsp.arrays import Array, energy
from transceiver.dsp.modulation import QAM_OUTER


def cone_edges(order: int) -> Array:
    """The c of each edge Re(c z) ≥ sin φ of the cone behind the PSK point 1. BPSK's two edges are one line."""
    sin, cos = np.sin(np.pi / order), np.cos(np.pi / order)
    return np.array([1.0] if order == 2 else [sin - 1j * cos, sin + 1j * cos])


def constructive_region(points: Array, order: int, qam: bool) -> tuple[Array, Array, Array]:
    """(edges, levels, fixed): Re(edges[e, m] · z[m]) ≥ levels[e·n + m], with equality where `fixed`.

    A PSK point may move into the cone behind it. A QAM point may move outwards in its outer coordinates.
    """
    if qam:
        edges = np.array([np.sign(points.real), -1j * np.sign(points.imag)])
    else:
        edges = np.outer(cone_edges(order), points.conj())
    levels = (edges * points).real.ravel()
    return edges, levels, (levels < QAM_OUTER) & qam


def margin(received: Array, symbols: Array, order: int) -> float:
    """The paper's margin: the least distance of a noise-free received value from a decision boundary."""
    derotated = received * symbols.conj()
    return float((derotated.real * np.sin(np.pi / order) - np.abs(derotated.imag) * np.cos(np.pi / order)).min())


def slp_cost(x: Array, received: Array, symbols: Array, order: int, ridge: float) -> float:
    """The least of ‖a x‖² + dist(a H x, Z)² / ρ over the scale a, given x and `received` = H x of one symbol.

    Its minimum over x is that of zᴴ M⁻¹ z over Z. At ρ = 0 it is the energy at which x reaches the
    margin of the constellation itself, and infinite if it has no margin.
    """
    sin, cos = np.sin(np.pi / order), np.cos(np.pi / order)
    if ridge == 0:
        reached = margin(received, symbols, order)
        return energy(x) * (sin / reached) ** 2 if reached > 0 else np.inf
    derotated = received * symbols.conj()

    def cost(scale: float) -> float:
        depth, lateral = scale * derotated.real - 1, scale * np.abs(derotated.imag)
        behind_apex = np.minimum(depth * cos + lateral * sin, 0)
        outside_edge = np.minimum(depth * sin - lateral * cos, 0)
        return scale**2 * energy(x) + (energy(behind_apex) + energy(outside_edge)) / ridge

    # Beyond this scale the first term alone exceeds the cost of sending nothing.
    limit = np.sqrt(symbols.size / (ridge * energy(x)))
    return float(minimize_scalar(cost, bounds=(0, limit), options={"xatol": 1e-10 * limit}).fun)


def loss_db(matrix: Array, symbols: Array, order: int, ridge: float, x: Array, best: Array) -> float:
    """How much more `x` costs than `best`, in dB, for one symbol of all users through `matrix`. At most 100."""
    cost, least = (slp_cost(v, matrix @ v.ravel(), symbols.ravel(), order, ridge) for v in (x, best))
    return 0.0 if cost == least else float(np.clip(10 * (np.log10(cost) - np.log10(least)), -100, 100))
