"""From the trackers' channels to a `StackedChannel`, on the deadline path: each is filtered, scaled and trimmed.

Times are in units of N samples, and delays in samples.
"""

import math
from typing import NamedTuple

import numpy as np

from transceiver.dsp.arrays import MAX_AMPLITUDE, Array
from transceiver.dsp.channel import TapChannel
from transceiver.dsp.kernels.jit import inner_kernel, kernel
from transceiver.dsp.stacked import NO_CHANNEL, StackedChannel
from transceiver.support.errors import NumericalError

NO_FILTER = np.ones(1, complex)
# The taps' powers are means over so many times.
_PROBES = 7
# What is noted of each link: the end of its lines, the delay of its first column, its significant columns, and how much
# later it is to be in the stack.
_END, _FIRST, _START, _STOP, _SHIFT = range(5)


class TapSpan(NamedTuple):
    """The delays of a link's first significant tap, of the one after its last, and of its strongest."""

    start: int
    stop: int
    peak: int


@inner_kernel
def _significant_taps(
    doppler: Array, taps: Array, width: int, times: tuple[float, float], noise: float, work: Array
) -> tuple[int, int, int]:
    """The `TapSpan` of the first `width` columns. The others add under 1 % of the `noise` at each edge."""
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
    return start, stop, peak


@inner_kernel
def _add(
    doppler: Array,
    taps: Array,
    first: int,
    response: Array,
    gain: complex,
    advance: float,
    times: tuple[float, float],
    noise: float,
    link: int,
    links: Array,
    dopplers: Array,
    lines: Array,
    work: Array,
) -> tuple[int, int, int]:
    """Append a channel's lines to `dopplers` and `lines`, and note it in `links`. See `Stacker.add`."""
    begin, width = links[link - 1, _END] if link else 0, taps.shape[1] + len(response) - 1
    end, first = begin + len(doppler), first - len(response) // 2
    for q in range(len(doppler)):
        angle, line = 2 * np.pi * doppler[q] * advance, lines[begin + q]
        dopplers[begin + q], factor = doppler[q], gain * complex(math.cos(angle), math.sin(angle))
        for tap in range(width):
            line[tap] = 0
        for k in range(len(response)):
            for tap in range(taps.shape[1]):
                line[k + tap] += factor * response[k] * taps[q, tap]
    noise *= gain.real**2 + gain.imag**2
    start, stop, peak = _significant_taps(doppler, lines[begin:end], width, times, noise, work)
    own = links[link]
    own[_END], own[_FIRST], own[_START], own[_STOP], own[_SHIFT] = end, first, start, stop, 0
    return first + start, first + stop, first + peak


@inner_kernel
def _cut(links: Array, start: int, stop: int, shift: int) -> None:
    for own in links:
        own[_START], own[_STOP] = max(own[_START], start - own[_FIRST]), min(own[_STOP], stop - own[_FIRST])
        own[_SHIFT] = shift


@kernel
def _gather(links: Array, dopplers: Array, lines: Array, rows: int) -> tuple[Array, Array, Array, int, float]:
    """`StackedChannel`'s Dopplers, taps, bounds and first delay at unit power for each of `rows`, and the amplitude."""
    low, high, total = 1 << 30, -(1 << 30), 0.0
    bounds = np.zeros(len(links) + 1, np.int64)
    for link, own in enumerate(links):
        bounds[link + 1], link_energy = own[_END], 0.0
        for q in range(bounds[link], own[_END]):
            for tap in range(own[_START], own[_STOP]):
                link_energy += lines[q, tap].real ** 2 + lines[q, tap].imag ** 2
        # A link that is all zeros does not widen the window.
        if link_energy != 0:
            total, origin = total + link_energy, own[_FIRST] + own[_SHIFT]
            low, high = min(low, origin + own[_START]), max(high, origin + own[_STOP])
    scale = math.sqrt(total / rows)
    doppler, taps = np.empty(bounds[-1]), np.zeros((bounds[-1], max(high - low, 0)), np.complex128)
    for link, own in enumerate(links):
        offset = own[_FIRST] + own[_SHIFT] - low
        for q in range(bounds[link], own[_END]):
            doppler[q] = dopplers[q]
            for tap in range(max(own[_START], -offset), min(own[_STOP], high - low - offset)):
                taps[q, tap + offset] = lines[q, tap] * (1 / scale)
    return doppler, taps, bounds, low, scale


class Stacker:
    """`add` the links in a `StackedChannel`'s order, `cut` them if need be, and take the `stack`."""

    def __init__(self) -> None:
        self._allocate(8, 64, 32)
        self.clear()

    def clear(self) -> None:
        self._count = self._uncut = self._used_lines = 0

    def add(
        self,
        channel: TapChannel,
        times: tuple[float, float],
        noise: float,
        response: Array = NO_FILTER,
        gain: complex = 1 + 0j,
        advance: float = 0.0,
    ) -> TapSpan:
        """The next link, through a filter whose middle tap has no delay, and with its clock set to 0 at `advance`.

        It is trimmed to the taps that matter against its `noise` between two `times` of that clock, before the `gain`.
        """
        doppler, taps, first = channel
        self._used_lines += len(doppler)
        sizes = self._count + 1, self._used_lines, taps.shape[1] + len(response)
        if sizes[0] > self._sizes[0] or sizes[1] > self._sizes[1] or sizes[2] > self._sizes[2]:
            self._grow(sizes)
        span = _add(doppler, taps, first, response, gain, advance, times, noise, self._count, *self._memory)
        self._count += 1
        return TapSpan(*span)

    def cut(self, start: int, stop: int, shift: int) -> None:
        """Of the links since the last cut, keep the delays from `start` up to `stop`, and make them `shift` longer."""
        _cut(self._memory[0][self._uncut : self._count], start, stop, shift)
        self._uncut = self._count

    def stack(self, users: int, antennas: int) -> tuple[StackedChannel, float]:
        """At unit power for each user on average, and the amplitude that was divided out. Raises NumericalError."""
        links, dopplers, lines, _ = self._memory
        doppler, taps, bounds, first, scale = _gather(links[: self._count], dopplers, lines, self._count // antennas)
        if not MAX_AMPLITUDE**-2 < scale < math.inf:
            raise NumericalError(NO_CHANNEL)
        return StackedChannel(doppler, taps, bounds, first, users, antennas), scale

    def _allocate(self, links: int, lines: int, width: int) -> None:
        self._sizes, work = (links, lines, width), np.zeros((_PROBES + 1, width), complex)
        self._memory = np.zeros((links, 5), np.int64), np.zeros(lines), np.zeros((lines, width), complex), work

    def _grow(self, sizes: tuple[int, int, int]) -> None:
        before = self._memory
        self._allocate(*(held if size <= held else 2 * size for size, held in zip(sizes, self._sizes, strict=True)))
        for old, new in zip(before, self._memory, strict=True):
            new[tuple(map(slice, old.shape))] = old
