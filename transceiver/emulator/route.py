"""One direction of one user's link: from the sender's antennas, through the channel and both oscillators."""

import math
from collections.abc import Iterator
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from transceiver.dsp.arrays import Array
from transceiver.dsp.kernels.jit import inner_kernel
from transceiver.emulator.arrivals import Arrivals
from transceiver.emulator.channel.array import ArrayDraw
from transceiver.emulator.channel.propagation import (
    OVERRUN,
    TAPS,
    add_filtered,
    add_paths,
    clear,
    interpolator,
    path_scratch,
)
from transceiver.emulator.channel.users import UserChannel
from transceiver.emulator.faults import Impairments
from transceiver.emulator.frontend import FILTER_REACH, MARGIN, Frontend

LOOKAHEAD = 2 * FILTER_REACH + TAPS
"""A received sample depends on what is sent up to this many samples later, as the filters have no delay."""
# At the receiving antenna a burst is this much longer at each end, by the transmit filter and the interpolator.
_SPREAD = FILTER_REACH + TAPS // 2 + 1
# The zeros around a burst that the receive filter runs into.
_PAD = 2 * FILTER_REACH + OVERRUN


class _PageClocks(NamedTuple):
    """The blocks of one page of the receiver, and one more on either side, whatever the channel. See `_place_paths`.

    Attributes:
        start, end: when they begin and end.
        sent_from, sent_to: the same on the sender's clock.
    """

    start: float
    end: float
    sent_from: float
    sent_to: float
    offset: float
    angles: Array
    jitter: Array
    phase: float
    phase_step: float


class _PagePaths(NamedTuple):
    """Those blocks through one draw of the channel, as `_carry` takes them. See `add_paths`.

    Attributes:
        gains: at each of the BS's antennas.
        planes: those of the page, at each of the receiver's antennas.
    """

    sent_from: float
    sent_to: float
    positions: Array
    gains: Array
    phase: float
    phase_step: float
    planes: Array


class Route:
    """Blocks and pages lie on the receiver's own grid, so a sample does not depend on how a burst is cut into parts.

    Args:
        block: samples per block, from `block_length`.
        arrivals, place: the receiver's, and which of its senders this is.
    """

    def __init__(
        self,
        sender: Frontend,
        receiver: Frontend,
        channel: UserChannel,
        faults: Impairments,
        block: int,
        arrivals: Arrivals,
        place: int,
    ) -> None:
        self._channel, self._faults = channel, faults
        self._block, self._arrivals, self._place = block, arrivals, place
        self._longest_delay = (channel.profile.longest_delay_s + channel.delay_s) * sender.tuning.sample_rate
        self._blocks, self._table, self._scratch = arrivals.length // block + 2, interpolator(), path_scratch(block)
        self._heard = np.zeros((2, self._blocks * block + 2 * _PAD), np.float32)
        # A parabola over the half blocks that is 0 at their ends and 2π in the middle.
        self._bulge = 2 * np.pi * (1 - np.linspace(-1, 1, 2 * self._blocks + 1) ** 2)
        # Two synthesisers' worth, independent from one half block to the next.
        self._jitter_rad = math.sqrt(2) * math.radians(faults.phase_noise)
        self._clocks, self._paths = lru_cache(2)(self._work_out_clocks), lru_cache(2)(self._work_out_paths)
        self._latest: list[_PagePaths] = []
        self.connect(sender, receiver)

    def connect(self, sender: Frontend, receiver: Frontend) -> None:
        """Take the radios as they are tuned now. A new tune leaves their clocks and oscillators as they were."""
        self._sender, self._receiver = sender, receiver
        work = self._longest_delay, self._table, self._scratch, self._heard
        self._always = sender.phases, receiver.phases, receiver.filters, *work
        # The latest page serves the bursts of this frame that lie between these readings of the sender's clock.
        self._latest_serves = 0, math.inf, -math.inf

    def carry(self, clock: int, count: int, frame: int) -> None:
        """Add the burst that is at the sender's antennas to the arrivals, through the draw of `frame`.

        It has `count` samples from the sender's `clock` on.
        """
        latest_frame, earliest, latest = self._latest_serves
        is_within = frame == latest_frame and earliest < clock < latest - count
        for page in self._latest if is_within else self._pages_for(clock, count, frame):
            _carry(self._sender.bursts, clock, count, *page, *self._always)

    def _pages_for(self, clock: int, count: int, frame: int) -> Iterator[_PagePaths]:
        """Those that a burst reaches."""
        (draw, first_frame), reach = self._channel.at(frame), _SPREAD + FILTER_REACH
        number = int(self._receiver.crystal.clock(self._sender.crystal.time(clock - reach)) // self._arrivals.length)
        latest = -math.inf
        while clock + count > latest:
            page, margin = self._paths(draw, first_frame, number), reach + self._block + 1
            latest, number = page.sent_to - margin - self._longest_delay, number + 1
            self._latest, self._latest_serves = [page], (frame, page.sent_from + margin, latest)
            yield page

    def _work_out_clocks(self, page: int) -> _PageClocks:
        """Over a page the clocks are linear in time, and the phase between the carriers is a parabola."""
        sender, receiver, block, blocks = self._sender, self._receiver, self._block, self._blocks
        rate, first = sender.tuning.sample_rate, page * (blocks - 2) - 1
        start, end = receiver.crystal.time(first * block), receiver.crystal.time((first + blocks) * block)
        carrier, carrier_end, middle = sender.carrier(start), sender.carrier(end), (start + end) / 2
        cycles, cycles_end = carrier - receiver.carrier(start), carrier_end - receiver.carrier(end)
        angles = (sender.carrier(middle) - receiver.carrier(middle) - (cycles + cycles_end) / 2) * self._bulge
        if self._faults.phase_walk:
            step_s = (end - start) / (2 * blocks * rate)
            sender.phase_walk.add(start / rate, step_s, 1.0, angles)
            receiver.phase_walk.add(start / rate, step_s, -1.0, angles)
        return _PageClocks(
            start,
            end,
            sender.crystal.clock(start),
            sender.crystal.clock(end),
            (carrier_end - carrier) / (end - start),
            angles,
            receiver.phase_noise.take(first, blocks + 1).view(np.float32),
            2 * math.pi * (cycles % 1),
            2 * math.pi * (cycles_end - cycles) / (blocks * block),
        )

    def _work_out_paths(self, draw: ArrayDraw, first_frame: int, page: int) -> _PagePaths:
        start, end, sent_from, sent_to, offset, angles, jitter, phase, phase_step = self._clocks(page)
        tuning, blocks = self._sender.tuning, self._blocks
        rate, drawn_at = tuning.sample_rate, first_frame * tuning.frame_samples
        delays_s, gains = draw.sample((start - drawn_at) / rate, (end - start) / (2 * blocks * rate), 2 * blocks + 1)
        positions, carrier = np.empty((len(delays_s), blocks)), (offset, angles, jitter, self._jitter_rad)
        _place_paths(delays_s, self._channel.delay_s, rate, sent_from, sent_to, *carrier, gains, positions)
        planes = self._arrivals.page(page)[self._place]
        return _PagePaths(sent_from, sent_to, positions, gains, phase, phase_step, planes)


@inner_kernel
def _place_paths(
    delays_s: Array,
    extra_delay_s: float,
    rate: float,
    sent_from: float,
    sent_to: float,
    offset: float,
    angles: Array,
    jitter: Array,
    jitter_rad: float,
    gains: Array,
    positions: Array,
) -> None:
    """Fill in the paths' `positions`, and rotate their `gains` by `angles`, the jitter and the sender's carrier.

    That is `offset` cycles per sample off, and is delayed with its samples: else it would break reciprocity.
    """
    paths, blocks = positions.shape
    for i in range(len(angles)):
        angle = angles[i] + jitter_rad * jitter[i]
        near_zero = np.float32(angle - 2 * math.pi * np.rint(angle / (2 * math.pi)))
        rotation = complex(math.cos(near_zero), math.sin(near_zero))
        for antenna in range(len(gains)):
            for path in range(paths):
                gains[antenna, path, i] *= rotation
    for path in range(paths):
        known, rotation = 0.0, 1 + 0j
        for i in range(len(angles)):
            delay = rate * (delays_s[path, i] + extra_delay_s)
            if delay != known:
                angle = -2 * math.pi * offset * delay
                known, rotation = delay, complex(math.cos(angle), math.sin(angle))
            for antenna in range(len(gains)):
                gains[antenna, path, i] *= rotation
            if i & 1:
                positions[path, i >> 1] = sent_from + ((sent_to - sent_from) * i / (2 * blocks) - delay)


@inner_kernel
def _carry(
    bursts: Array,
    clock: int,
    count: int,
    sent_from: float,
    sent_to: float,
    positions: Array,
    gains: Array,
    phase: float,
    phase_step: float,
    page: Array,
    sender_phases: Array,
    receiver_phases: Array,
    receiver_filters: Array,
    longest_delay: float,
    table: Array,
    scratch: Array,
    heard: Array,
) -> None:
    """For each receiving antenna, sum the `bursts` in `heard`, and move that through its filter to the `page`."""
    blocks, length = positions.shape[1], page.shape[2] - OVERRUN
    block, sent_per_block = length // (blocks - 2), (sent_to - sent_from) / blocks
    first = max(math.floor((clock - _SPREAD - sent_from) / sent_per_block), 0)
    stop = min(math.floor((clock + count + longest_delay + _SPREAD - sent_from) / sent_per_block) + 1, blocks)
    start, end, begins = clock - MARGIN, clock + count + MARGIN, (first - 1) * block
    low, high = max(begins - FILTER_REACH, 0), min((stop - 1) * block + FILTER_REACH, length)
    for target in range(len(page)):
        for source in range(len(bursts)):
            # One of the two is the BS's antenna, and the other is 0.
            own, at_0 = gains[source + target], phase + sender_phases[source, 0] - receiver_phases[target, 1]
            add_paths(
                bursts[source], start, end, positions, own, at_0, phase_step, first, stop, table, scratch, heard, _PAD
            )
        taps = receiver_filters[target, 1]
        add_filtered(heard, _PAD + low - begins + len(taps) // 2, taps, page[target], low, high)
        clear(heard, _PAD, (stop - first) * block)
