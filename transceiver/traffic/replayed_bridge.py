"""The bridge of a replay. It has no sockets, and also counts datagrams as release 0.1.0 sent them.

There each packet was sent once, held one piece of one datagram, and had that piece's flags in its kind.
"""

from collections.abc import Sequence

from transceiver.traffic.bridge import Bridge
from transceiver.traffic.packets import Kind, Packet, Packing

_FIRST, _LAST = 1, 2


class ReplayedBridge(Bridge):
    def __init__(self, outgoing: Packing, incoming: Packing, frame_s: float) -> None:
        super().__init__(None, None, outgoing, incoming, frame_s)
        self._size, self._expected = 0, -1

    def take(self, frame: int, packets: Sequence[Packet]) -> int:
        released = sum(self._completed_by(packet) for packet in packets if packet.kind & Kind.RELEASED_DATAGRAM)
        return released + super().take(frame, packets)

    def _completed_by(self, packet: Packet) -> int:
        """The size of the datagram whose unbroken run of packets this one ends, or 0."""
        if packet.kind & _FIRST:
            self._size = 0
        elif packet.sequence != self._expected:
            return 0
        self._size += len(packet.payload)
        self._expected = -1 if packet.kind & _LAST else (packet.sequence + 1) % 2**32
        return self._size if packet.kind & _LAST else 0
