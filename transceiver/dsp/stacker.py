"""From the trackers' channels to a `StackedChannel`, on the deadline path: each is filtered, scaled and trimmed.

Times are in units of N samples, and delays in samples.
"""

import math
from typing import NamedTuple

import numpy as np

from transceiver.dsp.arrays import MAX_AMPLITUDE, Array
from transceiver.dsp.channel import TapChannel
from transceiver.dsp.kernels.jit import inner_kernel, kernel
from transceiver.dsp.kernels.pinned import pinned, unpinned
from transceiver.dsp.stacked import NO_CHANNEL, StackedChannel
from transceiver.support.errors import NumericalError

NO_FILTER = np.ones(1, complex)
# The taps' powers are means over so many times.
_PROBES = 7
# The end of a link's lines, the delay of its first column, its significant columns and the strongest with its power,
# and how much later it is to be in the stack.
_LINK = np.dtype([(name, int) for name in ("end", "first", "start", "stop", "peak", "shift")] + [("level", float)])


class Links(NamedTuple):
    """A record for each link that has been added, and the `dopplers` and `lines` of one after the other."""

    table: Array
    dopplers: Array
    lines: Array
    work: Array


def empty_links(links: int, lines: int, width: int) -> Links:
    rows = np.zeros((lines, width), complex), np.zeros((_PROBES + 1, width), complex)
    return Links(np.zeros(links, _LINK), np.zeros(lines), *rows)


@inner_kernel
def _significant_taps(
    doppler: Array, taps: Array, width: int, times: tuple[float, float], noise: float, work: Array
) -> tuple[int, int, int, float]:
    """Their start and stop among the first `width` columns, the strongest, and its power.

    The others add under 1 % of the `noise` at each edge.
    """
    for probe in range(_PROBES):
        for tap in range(width):
            work[probe, tap] = 0
    for q in range(len(doppler)):
        angle, step = 2 * np.pi * doppler[q] * times[0], 2 * np.pi * doppler[q] * (times[1] - times[0]) / (_PROBES - 1)
        phasor, rotation = complex(math.cos(angle), math.sin(angle)), complex(math.cos(step), math.sin(step))
        for probe in range(_PROBES):
            for tap in range(width):
                work[probe, tap] += phasor * taps[q, tap]
            phasor *= rotation
    profile, total, peak = work[_PROBES], 0.0, 0
    for tap in range(width):
        level = 0.0
        for probe in range(_PROBES):
            level += (work[probe, tap].real ** 2 + work[probe, tap].imag ** 2) / _PROBES
        profile[tap], total = level, total + level
        peak = tap if level > profile[peak].real else peak
    start, stop, early, late, negligible = 0, width, 0.0, 0.0, 0.01 * min(noise, 0.1 * total)
    while start < peak and early + profile[start].real < negligible:
        start, early = start + 1, early + profile[start].real
    while stop - 1 > peak and late + profile[stop - 1].real < negligible:
        stop, late = stop - 1, late + profile[stop - 1].real
    return start, stop, peak, profile[peak].real


@inner_kernel
def add_link(
    links: Links,
    link: int,
    doppler: Array,
    taps: Array,
    first: int,
    times: tuple[float, float],
    noise: float,
    response: Array,
    gain: complex,
    advance: float,
) -> None:
    """Make a channel the one with the number `link`, after those before it. See `Stacker.add`."""
    begin, width, own = links.table[link - 1].end if link else 0, taps.shape[1] + len(response) - 1, links.table[link]
    own.end, own.first, own.shift = begin + len(doppler), first - len(response) // 2, 0
    for q in range(len(doppler)):
        angle, line = 2 * np.pi * doppler[q] * advance, links.lines[begin + q]
        links.dopplers[begin + q], factor = doppler[q], gain * complex(math.cos(angle), math.sin(angle))
        for tap in range(width):
            line[tap] = 0
        for k in range(len(response)):
            for tap in range(taps.shape[1]):
                line[k + tap] += factor * response[k] * taps[q, tap]
    noise *= gain.real**2 + gain.imag**2
    significant = _significant_taps(doppler, links.lines[begin : own.end], width, times, noise, links.work)
    own.start, own.stop, own.peak, own.level = significant


@inner_kernel
def _add_bursts(
    links: Links, lines: Array, doppler: Array, taps: Array, times: tuple[float, float], noise: float, response: Array
) -> None:
    bursts, antennas = taps.shape[:2]
    for burst in range(bursts):
        for antenna in range(antennas):
            own = doppler[burst, : lines[burst]], taps[burst, antenna]
            add_link(links, burst * antennas + antenna, own[0], own[1], 0, times, noise, response, 1 + 0j, 0.0)


@inner_kernel
def fit_into(links: Links, begin: int, end: int, room: int) -> int:
    """Cut these links to one window of up to `room` taps around the strongest tap. Returns how far that is moved."""
    low, high, strongest, level = 1 << 30, -(1 << 30), 0, 0.0
    for own in links.table[begin:end]:
        if own.level > 0:
            low, high = min(low, own.first + own.start), max(high, own.first + own.stop)
            if own.level > level:
                strongest, level = own.first + own.peak, own.level
    width = min(high - low, room) if level else 0
    start = min(max(strongest - width // 2, low), high - width) if level else 0
    # Where the window lies in the room is free. In the middle, the tails that were cut off do least harm.
    shift = (room - width) // 2 - start
    for own in links.table[begin:end]:
        own.start, own.stop = max(own.start, start - own.first), min(own.stop, start + width - own.first)
        own.shift = shift
    return shift


@kernel
def gather(links: Links, count: int, rows: int) -> tuple[Array, Array, Array, int, float]:
    """`StackedChannel`'s Dopplers, taps, bounds and first delay at unit power for each of `rows`, and the amplitude."""
    low, high, total, lines = 1 << 30, -(1 << 30), 0.0, links.lines
    bounds = np.zeros(count + 1, np.int64)
    for link in range(count):
        own, link_energy = links.table[link], 0.0
        bounds[link + 1] = own.end
        for q in range(bounds[link], own.end):
            for tap in range(own.start, own.stop):
                link_energy += lines[q, tap].real ** 2 + lines[q, tap].imag ** 2
        # A link that is all zeros does not widen the window.
        if link_energy != 0:
            total, origin = total + link_energy, own.first + own.shift
            low, high = min(low, origin + own.start), max(high, origin + own.stop)
    scale = math.sqrt(total / rows)
    doppler, taps = np.empty(bounds[-1]), np.zeros((bounds[-1], max(high - low, 0)), np.complex128)
    for link in range(count):
        own = links.table[link]
        offset = own.first + own.shift - low
        for q in range(bounds[link], own.end):
            doppler[q] = links.dopplers[q]
            for tap in range(max(own.start, -offset), min(own.stop, high - low - offset)):
                taps[q, tap + offset] = lines[q, tap] * (1 / scale)
    return doppler, taps, bounds, low, scale


class Stacker:
    """`add` the links in a `StackedChannel`'s order, `fit` them if need be, and take the `stack`."""

    def __init__(self) -> None:
        self._sizes = 8, 64, 32
        self._links = pinned(empty_links(*self._sizes))
        self.clear()

    def clear(self) -> None:
        self._count = self._fitted = self._used_lines = 0

    def add(
        self,
        channel: TapChannel,
        times: tuple[float, float],
        noise: float,
        response: Array = NO_FILTER,
        gain: complex = 1 + 0j,
        advance: float = 0.0,
    ) -> None:
        """The next link, through a filter whose middle tap has no delay, and with its clock set to 0 at `advance`.

        It is trimmed to the taps that matter against its `noise` between two `times` of that clock, before the `gain`.
        """
        doppler, taps, first = channel
        self._used_lines += len(doppler)
        self._make_room(self._count + 1, self._used_lines, taps.shape[1] + len(response))
        add_link(self._links, self._count, doppler, taps, first, times, noise, response, gain, advance)
        self._count += 1

    def set_bursts(self, lines: Array, doppler: Array, taps: Array, times: tuple[float, float], noise: float) -> None:
        """`clear`, and `add` each burst's first `lines` of `taps` (bursts, antennas, room, width), at each antenna."""
        bursts, antennas, most, width = taps.shape
        self._count, self._fitted, self._used_lines = bursts * antennas, 0, bursts * antennas * most
        self._make_room(self._count, self._used_lines, width + len(NO_FILTER))
        _add_bursts(self._links, lines, doppler, taps, times, noise, NO_FILTER)

    def fit(self, room: int) -> int:
        """`fit_into` for the links since the last call."""
        begin, self._fitted = self._fitted, self._count
        return fit_into(self._links, begin, self._count, room)

    def stack(self, users: int, antennas: int) -> tuple[StackedChannel, float]:
        """At unit power for each user on average, and the amplitude that was divided out. Raises NumericalError."""
        doppler, taps, bounds, first, scale = gather(self._links, self._count, self._count // antennas)
        if not MAX_AMPLITUDE**-2 < scale < math.inf:
            raise NumericalError(NO_CHANNEL)
        return StackedChannel(doppler, taps, bounds, first, users, antennas), scale

    def _make_room(self, *sizes: int) -> None:
        """For so many links, lines and taps."""
        if sizes[0] <= self._sizes[0] and sizes[1] <= self._sizes[1] and sizes[2] <= self._sizes[2]:
            return
        links, lines, width = (
            held if size <= held else 2 * size for size, held in zip(sizes, self._sizes, strict=True)
        )
        self._sizes, grown = (links, lines, width), empty_links(links, lines, width)
        for old, new in zip(unpinned(self._links), grown, strict=True):
            new[tuple(map(slice, old.shape))] = old
        self._links = pinned(grown)
