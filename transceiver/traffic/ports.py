"""The bridge's UDP sockets. Each sender has a number on the air, and a socket of its own at the far end.

So a server tells the senders apart by their source ports, and what it writes back reaches the right one.
"""

import selectors
import socket
from collections import deque
from collections.abc import Iterable, Iterator
from typing import NamedTuple, cast

from transceiver.support.errors import LinkError
from transceiver.traffic.counts import Datagrams

Address = tuple[str, int]
LARGEST = 65_535
MAX_SENDERS = 32
"""One more takes the place of the sender that has been silent longest. A number modulo this is that place."""
_NUMBERS = 2**15
# A flood must not keep a frame waiting. The system drops what is beyond this and its own buffer.
_MAX_READS = 256
_MAX_HOLD_FRAMES = 8


class Datagram(NamedTuple):
    """One from the `sender` of that number, or a `reply` to it."""

    sender: int
    reply: bool
    data: bytes


class UdpPorts:
    """Senders write to `listen`, and those at the other end are passed on to `forward`. Raises LinkError."""

    def __init__(self, listen: Address | None, forward: Address | None, counts: Datagrams) -> None:
        self._counts, self._server = counts, None
        if forward:
            # The name is looked up now, so that no frame waits for that.
            with _open(forward, listening=False) as probe:
                self._server = probe.getpeername()
        self._listening = listen and _open(listen, listening=True)
        self._selector = selectors.DefaultSelector()
        if self._listening:
            self._selector.register(self._listening, selectors.EVENT_READ)
        # The numbers of this end's senders, longest silent first.
        self._senders: dict[Address, int] = {}
        # The numbers and sockets of the other end's, by place.
        self._forwarding: dict[int, tuple[int, socket.socket]] = {}
        # Each with the frame in which it crossed the link.
        self._unwritten: deque[tuple[int, Datagram]] = deque()

    def read(self) -> Iterator[Datagram]:
        """What has reached the sockets."""
        ready = self._selector.select(0) if self._listening or self._forwarding else []
        for key, _ in ready:
            end, reply = cast(socket.socket, key.fileobj), key.data is not None
            for _ in range(_MAX_READS // len(ready)):
                try:
                    data, address = end.recvfrom(LARGEST)
                except BlockingIOError:
                    break
                except OSError:
                    self._refused()
                    continue
                self._counts.taken += 1
                yield Datagram(key.data if reply else self._number_of(address), reply, data)

    def write(self, frame: int, datagrams: Iterable[Datagram]) -> None:
        """Pass on those that have crossed the link in this frame, and those held back from earlier ones.

        New senders begin a frame apart, unless that holds a datagram back for too long. A server such as iperf's hands
        its socket to each new sender and then opens another, and loses what a second one sends in between.
        """
        self._unwritten.extend((frame, datagram) for datagram in datagrams)
        one_has_begun = False
        while self._unwritten:
            crossed, datagram = self._unwritten[0]
            if self._needs_a_socket(datagram):
                if one_has_begun and frame - crossed < _MAX_HOLD_FRAMES:
                    return
                one_has_begun = True
            self._deliver(self._unwritten.popleft()[1])

    def forget_far_senders(self) -> None:
        while self._unwritten:
            self._deliver(self._unwritten.popleft()[1])
        for place in list(self._forwarding):
            self._vacate(place)

    def close(self) -> None:
        self.forget_far_senders()
        self._selector.close()
        if self._listening:
            self._listening.close()

    def _number_of(self, address: Address) -> int:
        if (number := self._senders.pop(address, None)) is None:
            self._counts.senders += 1
            if (number := len(self._senders)) == MAX_SENDERS:
                self._counts.displaced += 1
                number = (self._senders.pop(next(iter(self._senders))) + MAX_SENDERS) % _NUMBERS
        self._senders[address] = number
        return number

    def _needs_a_socket(self, datagram: Datagram) -> bool:
        number, _ = self._forwarding.get(datagram.sender % MAX_SENDERS, (None, None))
        return bool(self._server) and not datagram.reply and number != datagram.sender

    def _deliver(self, datagram: Datagram) -> None:
        delivered = True
        try:
            if self._server and not datagram.reply:
                self._forward(datagram, self._server)
            else:
                delivered = self._answer(datagram)
        except OSError:
            delivered = False
        self._counts.delivered += delivered
        self._counts.undeliverable += not delivered

    def _answer(self, datagram: Datagram) -> bool:
        """With no server here, what is not a reply goes to the latest sender."""
        for address, number in reversed(self._senders.items()):
            if self._listening and (number == datagram.sender or not datagram.reply):
                self._listening.sendto(datagram.data, address)
                self._senders[address] = self._senders.pop(address)
                return True
        return False

    def _forward(self, datagram: Datagram, server: Address) -> None:
        place = datagram.sender % MAX_SENDERS
        if self._needs_a_socket(datagram):
            # Opened first, so that the server does not see the port of the sender before.
            end = _socket(server, listening=False)
            self._vacate(place)
            self._forwarding[place] = datagram.sender, end
            self._selector.register(end, selectors.EVENT_READ, datagram.sender)
        end = self._forwarding[place][1]
        try:
            end.send(datagram.data)
        except ConnectionRefusedError:
            self._refused()
            end.send(datagram.data)

    def _vacate(self, place: int) -> None:
        if place in self._forwarding:
            _, end = self._forwarding.pop(place)
            self._selector.unregister(end)
            end.close()

    def _refused(self) -> None:
        """The system reports that an earlier datagram had no taker."""
        if self._counts.delivered:
            self._counts.delivered -= 1
            self._counts.undeliverable += 1


def _socket(address: Address, listening: bool) -> socket.socket:
    end = socket.socket(socket.AF_INET, socket.SOCK_DGRAM)
    try:
        (end.bind if listening else end.connect)(address)
    except (OSError, UnicodeError):
        end.close()
        raise
    end.setblocking(False)
    return end


def _open(address: Address, listening: bool) -> socket.socket:
    try:
        return _socket(address, listening)
    except (OSError, UnicodeError) as error:
        flag, reason = "--udp-in" if listening else "--udp-out", getattr(error, "strerror", error)
        raise LinkError("output", f"cannot use {flag} {address[0]}:{address[1]}: {reason}. Choose another.") from None
