"""Finds the frames in a capture of uplinks with cycles. The slots all look alike, so only their bits can tell."""

from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from transceiver.dsp.arrays import Array
from transceiver.dsp.frontend.baseband import Baseband
from transceiver.link.payload import SeededBits
from transceiver.phy.config import PhyConfig
from transceiver.phy.sync import uplink_sync
from transceiver.phy.uplink_receiver import TrackedBurst, UplinkReceiver
from transceiver.recording.stream import Stream
from transceiver.support import signals

MAX_TRIES = 6
"""A capture is given up when the bits of this many bursts in a row were not found."""
BITS_TO_MATCH = 256
"""By chance, fewer than a quarter of this many bits are wrong about once in 10¹⁶ tries."""


class FoundFrames(NamedTuple):
    """`first` is the BS's count at the stream's first sample. `frame` is the first whole one that was looked at."""

    first: int
    frame: int


class CycleSearch:
    """Decodes a few uplink slots, and looks for their bits among the test bits of `seed`."""

    def __init__(self, config: PhyConfig, stream: Stream, seed: int) -> None:
        self._config, self._stream, self._bits, slot = config, stream, SeededBits(seed), config.uplink
        self._sync = uplink_sync(config, slot)
        self._slots = config.schedule.of_kind("uplink")
        self._matched = min(-(-BITS_TO_MATCH // slot.bits), len(self._slots))

    def find(self, start: int, frames: range) -> FoundFrames | None:
        """From the stream's sample `start` on, where one of `frames` is expected."""
        config, tries = self._config, 0
        for index in range(start, self._stream.count, config.frame_samples):
            signals.check()
            if decoded := self._decode(index):
                position, bits = decoded
                if (count := self._count_of(bits, frames)) is not None:
                    first = count - round(position)
                    earliest = config.radio_count(0, config.uplink.start - config.edge)
                    return FoundFrames(first, -((earliest - first - index) // config.frame_samples))
                if (tries := tries + 1) == MAX_TRIES:
                    break
        return None

    def _decode(self, index: int) -> tuple[float, Array] | None:
        """The position and bits of a few slots in a row. The frame of slots before them is for the tracker to learn."""
        config, oversampling = self._config, self._config.oversampling
        samples = self._stream.samples(index, 3 * config.frame_samples)
        if not (head := samples[..., : config.frame_samples // 4]).any():
            return None
        baseband = Baseband(samples, index, oversampling, config.centre)
        position = self._sync.scan(Baseband(head, index, oversampling, config.centre))
        if not (burst := self._sync.measure(baseband, position, 0.0)):
            return None
        receiver, origin = UplinkReceiver(config, config.uplink), burst.position - burst.strongest * oversampling
        decoded: list[tuple[float, Array]] = []
        for time in range(0, 2 * config.schedule.length, config.cycle):
            if time == config.schedule.length:
                receiver.learn()
            if self._sync.measure(baseband, position := burst.position + time * oversampling, 0.0):
                symbols = baseband.rows(origin, [time], config.uplink.length).reshape(burst.symbols.shape)
                states = receiver.track(receiver.estimate(symbols), time + config.cycle)
                if states[0].prediction.power:
                    decoded.append((position, receiver.equalise([TrackedBurst(states, symbols)]).bits.ravel()))
            if len(decoded) == self._matched:
                return decoded[0][0], np.concatenate([bits for _, bits in decoded])
        return None

    def _count_of(self, bits: Array, frames: range) -> int | None:
        """The BS's count at the start of the slot in which `bits` begin."""
        config, pooled, head = self._config, self._config.schedule.pooled("uplink"), bits[:BITS_TO_MATCH]
        # They may run on into the next frame.
        sent = np.zeros((2, pooled.bits), np.uint8)
        starts = sliding_window_view(sent.reshape(-1), len(head))[: pooled.bits : config.uplink.bits]
        sent[1] = self._bits.bits(frames.start, pooled).ravel()
        for frame in frames:
            sent[0], sent[1] = sent[1], self._bits.bits(frame + 1, pooled).ravel()
            if 4 * (wrong := (starts != head).sum(axis=1)).min() < len(head):
                return config.radio_count(frame, self._slots[wrong.argmin()].start)
        return None
