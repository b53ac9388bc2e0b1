"""Datagrams in packets, which are sent again until they are acknowledged or too old.

    datagram   sender's number (15 bits) │ reply (1 bit) │ data
    segment    first and last flags (1 byte) │ length (1 byte) │ a piece of a datagram

A packet's payload is one segment or more, so short datagrams share a packet and long ones span many.
"""

import math
from collections import deque
from collections.abc import Callable, Iterator, Sequence

from transceiver.traffic.arq import ReceiveWindow, SendWindow
from transceiver.traffic.counts import Datagrams
from transceiver.traffic.packets import Kind, Packet
from transceiver.traffic.ports import LARGEST, Datagram

_FIRST, _LAST = 1, 2
_SEGMENT_HEADER = _DATAGRAM_HEADER = 2
# A packet is repeated on a guess only once an acknowledgement is well overdue.
_TIMEOUT_FRAMES = 8


class DatagramSender:
    """Cuts up what `source` gives. A packet has `room` bytes, and is given up `lifetime` frames after its first try."""

    def __init__(
        self, source: Callable[[], Datagram | None], room: int, ack_room: int, lifetime: int, counts: Datagrams
    ) -> None:
        self._source, self._room, self._lifetime, self._counts = source, room, lifetime, counts
        self._window = SendWindow(self._cut, ack_room, _TIMEOUT_FRAMES)
        self._frame, self._rest = 0, memoryview(b"")
        # How many datagrams have been begun, and which of them was the last to expire, counted from 1.
        self._begun = self._last_expired = 0
        # For each packet: the frame of its first try, its number, and the first and the last datagram in it.
        self._history: deque[tuple[int, int, int, int]] = deque()

    def packets(self, frame: int, count: int) -> list[Packet]:
        """At most `count`."""
        self._frame = frame
        self._expire(frame - self._lifetime)
        packets, repeats = self._window.packets(frame, count)
        self._counts.retransmitted += repeats
        return packets

    def take(self, frame: int, ack: Packet) -> None:
        self._window.take(frame, ack)

    def give_up(self) -> None:
        """Every datagram that has been begun and is not wholly acknowledged expires."""
        self._expire(math.inf)
        if self._rest:
            self._lose(self._begun, self._begun)

    def _cut(self) -> tuple[Kind, bytes] | None:
        payload, first = bytearray(), self._begun + (not self._rest)
        while (room := self._room - len(payload) - _SEGMENT_HEADER) > 0:
            if is_first := not self._rest:
                if (datagram := self._source()) is None:
                    break
                header = (datagram.sender << 1 | datagram.reply).to_bytes(_DATAGRAM_HEADER)
                self._rest, self._begun = memoryview(header + datagram.data), self._begun + 1
            piece, self._rest = self._rest[:room], self._rest[room:]
            payload += bytes([_FIRST * is_first | _LAST * (not self._rest), len(piece)]) + piece
        if not payload:
            return None
        self._history.append((self._frame, self._window.next, first, self._begun))
        return Kind.SEGMENTS, bytes(payload)

    def _expire(self, first_tried_by: float) -> None:
        while self._history and self._history[0][0] <= first_tried_by:
            _, number, first, last = self._history.popleft()
            if self._window.give_up(number):
                self._lose(first, last)

    def _lose(self, first: int, last: int) -> None:
        """Count those datagrams, each once, and send no more of them."""
        self._counts.expired += last - max(first - 1, self._last_expired)
        self._last_expired = last
        if last == self._begun:
            self._rest = memoryview(b"")


class DatagramReceiver:
    """Joins the segments, in order. No packet waits longer than `lifetime` frames for those before it."""

    def __init__(self, ack_room: int, lifetime: int) -> None:
        self._window, self._lifetime = ReceiveWindow(ack_room), lifetime
        self._pieces: bytearray | None = None
        # The frame and the number of each packet that has come within the lifetime.
        self._arrivals: deque[tuple[int, int]] = deque()

    def take(self, frame: int, packets: Sequence[Packet]) -> Iterator[Datagram]:
        """The datagrams that are ready after this frame's packets."""
        window = self._window
        for packet in packets:
            # The sender's window has moved this far, so it has given up what lies behind that.
            yield from self._release((number := window.number_of(packet)) - window.size + 1)
            window.add(packet)
            self._arrivals.append((frame, number))
        yield from self._release(window.next)
        while self._arrivals and frame - self._arrivals[0][0] >= self._lifetime:
            yield from self._release(self._arrivals.popleft()[1])

    def ack(self) -> Packet | None:
        """None if no packet has come for a lifetime, so that a direction without datagrams costs the other nothing."""
        return self._window.ack(Kind.SEGMENTS_ACK) if self._arrivals else None

    def _release(self, give_up_before: int) -> Iterator[Datagram]:
        while True:
            for packet in self._window.in_order():
                yield from self._join(packet.payload)
            if self._window.next >= give_up_before:
                return
            self._window.skip_gap(give_up_before)
            self._pieces = None

    def _join(self, payload: bytes) -> Iterator[Datagram]:
        while len(payload) >= _SEGMENT_HEADER:
            flags, length, payload = payload[0], payload[1], payload[_SEGMENT_HEADER:]
            piece, payload = payload[:length], payload[length:]
            pieces = bytearray() if flags & _FIRST else self._pieces
            self._pieces = None
            if pieces is None or len(piece) < length or len(pieces) + length > _DATAGRAM_HEADER + LARGEST:
                continue
            pieces += piece
            if not flags & _LAST:
                self._pieces = pieces
            elif len(pieces) >= _DATAGRAM_HEADER:
                header = int.from_bytes(pieces[:_DATAGRAM_HEADER])
                yield Datagram(header >> 1, bool(header & 1), bytes(pieces[_DATAGRAM_HEADER:]))
