"""Decides whether a new peer is a second one, to be refused, or the replacement of one that has died."""

import time
from typing import Generic, Literal, TypeVar

Name = TypeVar("Name")
# Messages that the current peer sent before the new peer's first request have been read by then.
_IN_FLIGHT_S = 0.5
_MAX_PEERS = 16


class Admission(Generic[Name]):
    """A new peer repeats its request until the current peer has sent something, or been silent for `timeout_s`."""

    def __init__(self, timeout_s: float) -> None:
        self._timeout_s = timeout_s
        self._first_asked: dict[Name, float] = {}

    def decide(self, name: Name, heard: float) -> Literal["admit", "wait", "refuse"]:
        """`heard` is when the current peer's last message came, by `time.monotonic`."""
        now = time.monotonic()
        asked = self._first_asked.setdefault(name, now)
        if len(self._first_asked) > _MAX_PEERS:
            del self._first_asked[next(iter(self._first_asked))]
        if heard > asked + _IN_FLIGHT_S:
            return "refuse"
        # Counted from the first request too, since this process may itself have been too busy to listen.
        return "admit" if now - max(heard, asked) > self._timeout_s else "wait"
