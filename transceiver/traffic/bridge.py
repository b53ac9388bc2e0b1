"""UDP datagrams across the link. Each arrives whole, once and in its sender's order, or is counted as lost.

    sockets → fair queue → segments and ARQ → the air → segments in order → sockets

Time is counted in frames, so a replay gives up on the same packets as the run did.
"""

import math
from collections.abc import Sequence

from transceiver.traffic.counts import Datagrams
from transceiver.traffic.fair_queue import FairQueue
from transceiver.traffic.packets import Kind, Packet, Packing
from transceiver.traffic.ports import Address, UdpPorts
from transceiver.traffic.segments import DatagramReceiver, DatagramSender

# How long a datagram may wait for its turn, and for how long each of its packets is then tried.
_WAIT_S, _LIFETIME_S = 2.0, 1.0
# Long frames must still leave time for several tries.
_MIN_LIFETIME_FRAMES = 32


class Bridge:
    """One end. A frame lasts `frame_s`. Raises LinkError if an address cannot be used."""

    def __init__(
        self, listen: Address | None, forward: Address | None, outgoing: Packing, incoming: Packing, frame_s: float
    ) -> None:
        self.counts, self._room, self._ack_room = Datagrams(), outgoing.room, incoming.room
        wait, self._lifetime = math.ceil(_WAIT_S / frame_s), max(int(_LIFETIME_S / frame_s), _MIN_LIFETIME_FRAMES)
        self._queue = FairQueue(wait * outgoing.payload_bits // 8, wait, self.counts)
        self._ports = UdpPorts(listen, forward, self.counts)
        self._number_afresh()

    def packets(self, frame: int, count: int) -> list[Packet]:
        """Read the sockets, and return at most `count` packets for this frame."""
        self._queue.drop_stale(frame)
        for datagram in self._ports.read():
            self._queue.put(frame, datagram)
        return self._sender.packets(frame, count)

    def ack(self) -> Packet | None:
        return self._receiver.ack()

    def take(self, frame: int, packets: Sequence[Packet]) -> int:
        """Take its own among a burst's packets, and return the bytes in the datagrams that are now complete."""
        for packet in packets:
            if packet.kind == Kind.SEGMENTS_ACK:
                self._sender.take(frame, packet)
        datagrams = list(self._receiver.take(frame, [packet for packet in packets if packet.kind == Kind.SEGMENTS]))
        self._ports.write(frame, datagrams)
        return sum(len(datagram.data) for datagram in datagrams)

    def drop_waiting(self) -> None:
        """The other end has gone. Drop and count the datagrams that were on their way to it."""
        self._queue.drop_all()
        self._sender.give_up()

    def restart(self) -> None:
        """Another end has come, which numbers its packets and its senders from 0."""
        self.drop_waiting()
        self._ports.forget_far_senders()
        self._number_afresh()

    def close(self) -> None:
        self._ports.close()

    def _number_afresh(self) -> None:
        self._sender = DatagramSender(self._queue.pop, self._room, self._ack_room, self._lifetime, self.counts)
        self._receiver = DatagramReceiver(self._room, self._lifetime)
