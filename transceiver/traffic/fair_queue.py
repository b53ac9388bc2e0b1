"""Datagrams that wait for the link. Senders get equal shares of its bytes, so one that floods loses only its own."""

from collections import defaultdict, deque
from dataclasses import dataclass, field

from transceiver.traffic.counts import Datagrams
from transceiver.traffic.ports import MAX_SENDERS, Datagram

# What the shortest datagram takes on the air.
_OVERHEAD = 4


@dataclass
class _Flow:
    """Datagrams with the frames in which they came, their `size`, and the virtual time of the first one's `turn`."""

    waiting: deque[tuple[int, Datagram]] = field(default_factory=deque)
    size: int = 0
    turn: int = 0

    def pop(self) -> Datagram:
        _, datagram = self.waiting.popleft()
        self.size -= _cost(datagram)
        return datagram


class FairQueue:
    """Start-time fair queueing. A datagram is dropped after `wait` frames, or at once behind `backlog` bytes."""

    def __init__(self, backlog: int, wait: int, counts: Datagrams) -> None:
        self._backlog, self._wait, self._counts = backlog, wait, counts
        self._flows: dict[tuple[int, bool], _Flow] = defaultdict(_Flow)
        self._turn = 0

    def put(self, frame: int, datagram: Datagram) -> None:
        flow = self._flows[datagram.sender % MAX_SENDERS, datagram.reply]
        if flow.size >= self._backlog:
            self._counts.dropped += 1
            return
        flow.waiting.append((frame, datagram))
        flow.size, flow.turn = flow.size + _cost(datagram), max(flow.turn, self._turn)

    def pop(self) -> Datagram | None:
        """The next to send."""
        flow = min((each for each in self._flows.values() if each.waiting), key=lambda each: each.turn, default=None)
        if flow is None:
            return None
        datagram = flow.pop()
        self._turn, flow.turn = flow.turn, flow.turn + _cost(datagram)
        return datagram

    def drop_stale(self, frame: int) -> None:
        for flow in self._flows.values():
            while flow.waiting and frame - flow.waiting[0][0] >= self._wait:
                flow.pop()
                self._counts.dropped += 1

    def drop_all(self) -> None:
        self._counts.dropped += sum(len(flow.waiting) for flow in self._flows.values())
        self._flows.clear()


def _cost(datagram: Datagram) -> int:
    return len(datagram.data) + _OVERHEAD
