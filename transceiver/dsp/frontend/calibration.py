"""Reciprocity calibration: the ratio C(f) of the downlink's response to the uplink's.

The air is the same both ways and cancels, which leaves the four filters. Oscillator phases, gains and
timing change from run to run, so C is only kept up to one complex factor and one delay. The UE's sync
removes those. The factors between several antennas are left to `antenna_factors`. Frequencies are in cycles per
AFDM sample.
"""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from transceiver.dsp.arrays import Array, by_antenna, energy, power
from transceiver.dsp.frontend.band import root_spectrum
from transceiver.dsp.frontend.baseband import Baseband
from transceiver.dsp.frontend.reciprocity import GRID

# The ratio is smooth: it is fitted as a filter with these delays, in AFDM samples.
_DELAYS = np.arange(-8, 9) * 0.6


def sound(baseband: Baseband, position: float, known: Array, reach: int) -> Array | None:
    """The responses (antennas, GRID), pulse included, of a static channel through which `known` came near `position`.

    The antennas are those of `baseband`, or those that sent the rows of `known`. It is a least-squares fit of ±reach
    taps at each of two sampling phases. None if the fit is poor.
    """
    sent = np.hstack([sliding_window_view(row, 2 * reach + 1)[:, ::-1] for row in by_antenna(known)])
    received = baseband.rows(position, [reach, reach + 0.5], len(sent)).reshape(-1, len(sent)).T.astype(complex)
    pseudo_inverse = np.linalg.solve(sent.conj().T @ sent, sent.conj().T)
    # The residual carrier offset is found from the phase rotation along the burst: coarsely, then finely.
    for pieces in (64, 4):
        parts = zip(np.array_split(pseudo_inverse, pieces, axis=1), np.array_split(received, pieces), strict=True)
        taps = np.array([part @ rows for part, rows in parts])
        strong = power(taps).mean(axis=0) > 0.3 * power(taps).mean(axis=0).max()
        offset = np.angle(np.vdot(taps[:-1, strong], taps[1:, strong])) * pieces / len(received)
        received *= np.exp(-1j * offset * np.arange(len(received)))[:, None]
    taps = pseudo_inverse @ received
    if not energy(sent @ taps) > 0.5 * energy(received):
        return None
    responses = taps.reshape(len(taps), -1, 2).swapaxes(0, 1).reshape(-1, 4 * reach + 2)
    return responses @ np.exp(-2j * np.pi * np.outer(np.arange(-2 * reach, 2 * reach + 2) / 2, GRID)) / 2


def _alignment(product: Array, reach: float) -> Array:
    """The delay and phase, as a response on GRID, that best remove the linear phase of `product`."""
    best = 0.0
    for span in (reach, 0.2, 0.004):
        delays = best + np.linspace(-span, span, max(101, int(10 * span)))
        best = delays[np.abs(np.exp(2j * np.pi * np.outer(delays, GRID)) @ product).argmax()]
    ramp = np.exp(2j * np.pi * best * GRID)
    return ramp * np.exp(-1j * np.angle(ramp @ product))


def fit_ratio(uplinks: list[Array], downlinks: list[Array], reach: int) -> tuple[Array, float]:
    """C (antennas, GRID) from pairs of responses, and the relative residual power.

    Each antenna's has unit power, and the first one's phase. The first has no delay, and the others keep theirs.
    """
    up, down = np.array(uplinks), np.array(downlinks)
    up, down = (rows / np.linalg.norm(rows, axis=(1, 2), keepdims=True) for rows in (up, down))
    weights = power(up).sum(axis=0)
    ratio = down[0] * up[0].conj() / (power(up[0]) + 1e-3 * power(up[0]).mean())
    for _ in range(3):
        down *= np.array([_alignment(each.sum(axis=0), 2 * reach) for each in down * (up * ratio).conj()])[:, None]
        ratio_times_weights = (down * up.conj()).sum(axis=0)
        centred = _alignment(ratio_times_weights[0], 2 * reach)
        down *= centred
        ratio = np.array([_smooth(*each) for each in zip(ratio_times_weights * centred, weights, strict=True)])
    residual = energy(down - up * ratio) / energy(down)
    shape = root_spectrum(GRID) ** 2
    phases = np.angle(ratio @ shape)
    return ratio * (np.exp(1j * (phases[0] - phases)) / np.sqrt(power(ratio) @ shape / shape.sum()))[:, None], residual


def _smooth(ratio_times_weights: Array, weights: Array) -> Array:
    basis = np.exp(-2j * np.pi * np.outer(GRID, _DELAYS))
    # The ridge, heavier on long delays, carries the ratio smoothly across a fade and the band's edges.
    ridge = np.diag(1e-5 * weights.sum() * (0.1 + _DELAYS**2))
    return basis @ np.linalg.solve(basis.conj().T * weights @ basis + ridge, basis.conj().T @ ratio_times_weights)
