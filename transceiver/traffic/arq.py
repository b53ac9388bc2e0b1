"""Selective-repeat ARQ, for a file and for datagrams.

Packets are numbered from 0, modulo 2³² on the air. An acknowledgement has the first missing number as its sequence,
and a bit for each number from there on as its payload. So its `ack_room` bytes set the size of the window.
"""

from collections.abc import Callable, Iterator

from transceiver.traffic.packets import Kind, Packet

# The UE writes each uplink a frame ahead, so a burst of frame f is only sure to acknowledge those up to f − 2.
_ACK_LAG = 2
_WRAP = 2**32


def _unwrapped(sequence: int, near: int) -> int:
    return near + (sequence - near + _WRAP // 2) % _WRAP - _WRAP // 2


class SendWindow:
    """The packets that have been sent and not acknowledged. `source` gives a new one's kind and payload, or None.

    A place that is left over repeats a packet that has had no answer for `timeout` frames.

    Attributes:
        next: the number that the next new packet gets.
    """

    def __init__(self, source: Callable[[], tuple[Kind, bytes] | None], ack_room: int, timeout: int = 0) -> None:
        self._source, self._size, self._timeout = source, 8 * ack_room, timeout
        # By number, each with the frame in which it was last sent, oldest first.
        self._in_flight: dict[int, tuple[int, Packet]] = {}
        self.next, self._acknowledged_frame = 0, -1

    @property
    def is_empty(self) -> bool:
        return not self._in_flight

    def packets(self, frame: int, count: int) -> tuple[list[Packet], int]:
        """At most `count`, and how many of them are repeats. Lost ones have first claim, and then new ones."""
        waiting, limit = list(self._in_flight.items()), min(self._in_flight, default=self.next) + self._size
        lost = min(sum(sent <= self._acknowledged_frame for _, (sent, _) in waiting), count)
        new: list[tuple[int, Packet]] = []
        while lost + len(new) < count and self.next < limit and (made := self._source()):
            new.append((self.next, Packet(made[0], self.next % _WRAP, made[1])))
            self.next += 1
        due = max(self._acknowledged_frame, frame - self._timeout)
        repeats = [(number, packet) for number, (sent, packet) in waiting[: count - len(new)] if sent <= due]
        for number, packet in repeats + new:
            self._in_flight.pop(number, None)
            self._in_flight[number] = frame, packet
        return [packet for _, packet in repeats + new], len(repeats)

    def take(self, frame: int, ack: Packet) -> list[Packet]:
        """Return the packets that `ack` is the first to confirm. One for packets that were never sent is ignored."""
        missing, held = _unwrapped(ack.sequence, self.next), int.from_bytes(ack.payload, "little")
        if not 0 <= missing <= self.next:
            return []
        self._acknowledged_frame = frame - _ACK_LAG
        arrived = [number for number in self._in_flight if number < missing or held >> (number - missing) & 1]
        return [self._in_flight.pop(number)[1] for number in arrived]

    def give_up(self, number: int) -> bool:
        """Send that packet no more. Return whether it was still unacknowledged."""
        return self._in_flight.pop(number, None) is not None


class ReceiveWindow:
    """Puts packets back in order.

    Attributes:
        next: the number of the first that has not been passed on.
        size: how many numbers from there on it can hold.
    """

    def __init__(self, ack_room: int) -> None:
        self.next, self.size = 0, 8 * ack_room
        self._held: dict[int, Packet] = {}

    def number_of(self, packet: Packet) -> int:
        return _unwrapped(packet.sequence, self.next)

    def add(self, packet: Packet) -> bool:
        """Hold it and return True, unless it is a duplicate or beyond the window."""
        number = self.number_of(packet)
        if is_new := 0 <= number - self.next < self.size and number not in self._held:
            self._held[number] = packet
        return is_new

    def in_order(self) -> Iterator[Packet]:
        """Those up to the first gap."""
        while packet := self._held.pop(self.next, None):
            yield packet
            # Only now, so that no acknowledgement covers a packet that the caller could not store.
            self.next += 1

    def skip_gap(self, limit: int) -> None:
        """Go on at the first packet that is held, or at `limit` if that comes first."""
        self.next = min([limit, *self._held])

    def ack(self, kind: Kind) -> Packet:
        """What has arrived so far."""
        held = sum(1 << (number - self.next) for number in self._held)
        return Packet(kind, self.next % _WRAP, held.to_bytes(self.size // 8, "little"))
