"""Zadoff-Chu pilots, their ambiguity in delay, and the choice of a root."""

from functools import lru_cache
from math import gcd
from numbers import Integral

import numpy as np

from transceiver.dsp.arrays import Array, power
from transceiver.dsp.waveform.afdm import MAX_SUBCARRIERS, Waveform, values_of_body

# Above this, two delays are so correlated that noise decides between them.
_MAX_COHERENCE = 0.9
MIN_PILOTS = 4
"""With fewer pilots in a burst the tracker has no Doppler to fit, and holds their mean."""
SLOW_DOPPLER = 0.4
"""In subcarrier spacings. Beyond this, a correlation or a mean over one symbol loses much of a path."""
MAX_ATOMS = 2048
_MAX_CANDIDATES = 64


def zadoff_chu(n: int, root: int = 1) -> Array:
    """The sequence exp(−jπ · root · m(m + n mod 2) / n), m = 0 … n − 1, shaped (n,).

    Args:
        n: its length, 2 to 4096.
        root: from 1 to n − 1, with no factor in common with n.

    >>> import transceiver as tr
    >>> abs(tr.zadoff_chu(5, root=2))
    array([1., 1., 1., 1., 1.])
    """
    if not isinstance(n, Integral) or not 2 <= n <= MAX_SUBCARRIERS:
        raise ValueError(f"n must be a whole number from 2 to {MAX_SUBCARRIERS}; got {n!r}")
    if not isinstance(root, Integral) or not 0 < root < n or gcd(root, n) != 1:
        raise ValueError(f"the root must be from 1 to {n - 1} and share no factor with {n}; got {root!r}")
    m = np.arange(n, dtype=np.int64)
    return np.exp(-1j * np.pi * (root * (m * (m + n % 2) % (2 * n)) % (2 * n)) / n)


def pilot_of(waveform: Waveform, root: int) -> Array:
    """The pilot's values (n,). In a waveform that is not a DAFT, it is the samples that are a Zadoff-Chu sequence."""
    sequence = zadoff_chu(waveform.n, root)
    return sequence if waveform.spreading is None else values_of_body(waveform, sequence)


def delayed_copies(waveform: Waveform, pilot: Array, taps: int) -> Array:
    """The pilot's samples after the prefix, as they arrive with each delay from 0 to taps − 1: (taps, n)."""
    index = waveform.prefix + np.arange(waveform.n) - np.arange(taps)[:, None]
    return waveform.modulate(pilot)[index]


def coherence(waveform: Waveform, pilot: Array, taps: int, max_doppler: float) -> float:
    """The highest correlation, 0 to 1, of two paths with different delays and Dopplers in ±max_doppler."""
    if taps < 2:
        return 0.0
    copies = delayed_copies(waveform, pilot, taps)
    differences = np.linspace(-2 * max_doppler, 2 * max_doppler, 5 + 2 * int(8 * max_doppler))
    phasors = np.exp(2j * np.pi * np.outer(np.arange(waveform.n), differences) / waveform.n)
    # The symbol is chirp-periodic, so the correlation's magnitude depends on little but the difference of the delays.
    return float(np.abs((copies[1:] * copies[0].conj()) @ phasors).max() / power(copies[0]).sum())


def doppler_coherence(waveform: Waveform, pilot: Array, max_doppler: float) -> float:
    """The same for two paths of one delay, whose Dopplers differ by a subcarrier spacing or more.

    It is high for a pilot whose energy comes in a short pulse.
    """
    differences = np.arange(1, 2 * max_doppler, 0.125)
    envelope = power(delayed_copies(waveform, pilot, 1)[0])
    phasors = np.exp(2j * np.pi * np.outer(np.arange(waveform.n), differences) / waveform.n)
    return float(np.abs(envelope @ phasors).max(initial=0.0) / envelope.sum())


def require_distinct_delays(waveform: Waveform, pilot: Array, taps: int, max_doppler: float) -> None:
    """Raise ValueError if the pilot cannot tell `taps` adjacent delays apart."""
    worst = coherence(waveform, pilot, taps, max_doppler)
    if not worst <= _MAX_COHERENCE:
        raise ValueError(
            f"this pilot cannot tell delays apart with c1 = {waveform.c1:.6g} and c2 = {waveform.c2:.6g}: two "
            f"delays are {worst:.0%} alike. Zadoff-Chu root {best_root(waveform, taps, max_doppler)} does best"
        )


def best_root(waveform: Waveform, taps: int, max_doppler: float) -> int:
    return ranked_roots(waveform, taps, max_doppler)[0]


@lru_cache(256)
def ranked_roots(waveform: Waveform, taps: int, max_doppler: float) -> tuple[int, ...]:
    """From the lowest coherence up, with each dB of peak-to-average power counted as 0.02 more."""

    def cost(root: int) -> float:
        pilot = pilot_of(waveform, root)
        papr_db = 10 * np.log10(power(waveform.modulate(pilot)).max())
        worst = max(coherence(waveform, pilot, taps, max_doppler), doppler_coherence(waveform, pilot, max_doppler))
        # Rounded so that two hosts break a tie the same way.
        return round(worst + 0.02 * papr_db, 6)

    roots = [root for root in range(1, waveform.n) if gcd(root, waveform.n) == 1]
    return tuple(sorted(roots[:: -(-len(roots) // _MAX_CANDIDATES)], key=cost))


def doppler_trials(max_doppler: float, step: float) -> Array:
    """The Dopplers at which to correlate over one symbol, for paths within ±max_doppler. Slow ones need only 0."""
    if max_doppler <= SLOW_DOPPLER:
        return np.zeros(1)
    steps = int(np.ceil(max_doppler / step - 0.5))
    return step * np.arange(-steps, steps + 1)


def grid_points(max_doppler: float, step: float) -> int:
    """The odd number of Dopplers that covers ±max_doppler in steps of at most `step`."""
    return 1 + 2 * int(np.ceil(max_doppler / step - 1e-9))
