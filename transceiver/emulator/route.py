"""One direction of one user's link: from the sender's antennas, through the channel and both oscillators."""

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from transceiver.dsp.arrays import Array
from transceiver.emulator.arrivals import Arrivals
from transceiver.emulator.channel.array import ArrayDraw
from transceiver.emulator.channel.propagation import OVERRUN, TAPS, Propagator, add_filtered
from transceiver.emulator.channel.users import UserChannel
from transceiver.emulator.faults import Impairments
from transceiver.emulator.frontend import FILTER_REACH, MARGIN, Frontend

LOOKAHEAD = 2 * FILTER_REACH + TAPS
"""A received sample depends on what is sent up to this many samples later, as the filters have no delay."""
# At the receiving antenna a burst is this much longer at each end, by the transmit filter and the interpolator.
_SPREAD = FILTER_REACH + TAPS // 2 + 1
# The zeros around a burst that the receive filter runs into.
_PAD = 2 * FILTER_REACH + OVERRUN


class _PagePaths(NamedTuple):
    """Over one page of the receiver and a block on either side, as `Propagator.add` takes them.

    `positions` are on the sender's clock, and `gains` has an array for each of the BS's antennas.
    """

    positions: Array
    gains: list[Array]
    phase: float
    phase_step: float


class Route:
    """Blocks and pages lie on the receiver's own grid, so a sample does not depend on how a burst is cut into parts.

    It keeps the clocks and oscillators of `sender` and `receiver`, which a new tune leaves as they are.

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
        self._sender, self._receiver, self._channel, self._faults = sender, receiver, channel, faults
        self._block, self._propagator, self._arrivals, self._place = block, Propagator(block), arrivals, place
        self._longest_delay = (channel.profile.longest_delay_s + channel.delay_s) * sender.tuning.sample_rate
        self._most_stretch = 1 + 1.01e-6 * (abs(sender.crystal.ppm - receiver.crystal.ppm) + 2 * faults.drift)
        self._blocks = arrivals.length // block + 2
        # How far into the blocks each half block is, and a parabola that is 0 at their ends and 1 in the middle.
        self._progress = np.linspace(0, 1, 2 * self._blocks + 1)
        self._bulge = 4 * self._progress * (1 - self._progress)
        self._paths = lru_cache(2)(self._work_out_paths)

    def carry(self, burst: list[Array], clock: int, frame: int, sender: Frontend, receiver: Frontend) -> None:
        """Add a burst to the arrivals, through the draw of `frame`.

        `burst` is what `Frontend.transmit` made for the sender's `clock`. The two radios are as they are tuned now.
        """
        block, length, add = self._block, self._arrivals.length, self._propagator.add
        draw, first_frame = self._channel.at(frame)
        arrival = receiver.crystal.clock(sender.crystal.time(clock))
        end = arrival + self._most_stretch * (burst[0].shape[1] - 2 * MARGIN + self._longest_delay)
        first, stop = math.floor((arrival - _SPREAD) / block), math.ceil((end + _SPREAD) / block)
        low, high = first * block - FILTER_REACH, stop * block + FILTER_REACH
        for number in range(low // length, (high - 1) // length + 1):
            positions, gains, phase, step = self._paths(draw, first_frame, number)
            page, origin = self._arrivals.page(number)[self._place], number * length
            base = origin // block - 1
            blocks = range(max(first - base, 0), min(stop - base, self._blocks))
            page_low, page_high = max(low - origin, 0), min(high - origin, length)
            at = _PAD + page_low - (blocks.start - 1) * block
            for target, antenna in enumerate(receiver.antennas):
                heard, taps = np.zeros((2, len(blocks) * block + 2 * _PAD), np.float32), antenna.filters[1]
                for source, planes in enumerate(burst):
                    own_phase = phase + sender.antennas[source].phases[0] - antenna.phases[1]
                    # One of the two is the BS's antenna, and the other is 0.
                    add(planes, clock - MARGIN, positions, gains[source + target], own_phase, step, blocks, heard, _PAD)
                add_filtered(heard, at + len(taps) // 2, taps, page[target], page_low, page_high)

    def _work_out_paths(self, draw: ArrayDraw, first_frame: int, page: int) -> _PagePaths:
        """Over a page the clocks are linear in time, and the phase between the carriers is a parabola."""
        sender, receiver, block, blocks = self._sender, self._receiver, self._block, self._blocks
        rate, first = sender.tuning.sample_rate, page * (blocks - 2) - 1
        start, end = receiver.crystal.time(first * block), receiver.crystal.time((first + blocks) * block)
        drawn_s = (start - first_frame * sender.tuning.frame_samples) / rate
        delays, gains = draw.sample(drawn_s, (end - start) / (2 * blocks * rate), 2 * blocks + 1)
        delays += self._channel.delay_s
        sent, sent_end = sender.crystal.clock(start), sender.crystal.clock(end)
        positions = sent + (sent_end - sent) * self._progress[1::2] - rate * delays[:, 1::2]

        cycles, middle, last = (sender.carrier(at) - receiver.carrier(at) for at in (start, (start + end) / 2, end))
        angles = 2 * math.pi * (middle - (cycles + last) / 2) * self._bulge
        if self._faults.phase_walk:
            times_s = start / rate + (end - start) / rate * self._progress
            angles += sender.phase_walk.radians(times_s) - receiver.phase_walk.radians(times_s)
        if self._faults.phase_noise:
            # Two synthesisers' worth, independent from one half block to the next.
            jitter = receiver.phase_noise.take(first, blocks + 1).view(np.float32)[:-1]
            angles += math.sqrt(2) * math.radians(self._faults.phase_noise) * jitter
        # The sender's carrier is delayed with its samples. Without this, an offset would break reciprocity.
        offset_hz = (sender.carrier(end) - sender.carrier(start)) / (end - start) * rate
        gains *= _phasors(angles - angles[0] - 2 * math.pi * offset_hz * delays)
        phase, phase_step = 2 * math.pi * (cycles % 1), 2 * math.pi * (last - cycles) / (blocks * block)
        return _PagePaths(positions, list(gains), phase + float(angles[0]), phase_step)


def _phasors(angles: Array) -> Array:
    """exp(j·angles) in single precision, in which NumPy takes a tenth of the time."""
    single, phasors = angles.astype(np.float32), np.empty(angles.shape, np.complex64)
    phasors.real, phasors.imag = np.cos(single), np.sin(single)
    return phasors
