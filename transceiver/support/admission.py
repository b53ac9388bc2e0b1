"""Tells a second peer, which is turned away, from one that has been started in place of a dead one."""

import time
from typing import Generic, Literal, TypeVar

Name = TypeVar("Name")
# What the present peer sent before the newcomer first asked has been read by then.
_IN_FLIGHT_S = 0.5
_REMEMBERED = 16


class Admission(Generic[Name]):
    """A newcomer asks again and again, until the present peer has spoken or been silent for `timeout_s`."""

    def __init__(self, timeout_s: float) -> None:
        self._timeout_s = timeout_s
        self._first_asked: dict[Name, float] = {}

    def judge(self, name: Name, heard: float) -> Literal["admit", "wait", "refuse"]:
        """`heard` is when the present peer last spoke, by `time.monotonic`."""
        now = time.monotonic()
        asked = self._first_asked.setdefault(name, now)
        if len(self._first_asked) > _REMEMBERED:
            del self._first_asked[next(iter(self._first_asked))]
        if heard > asked + _IN_FLIGHT_S:
            return "refuse"
        # Counted from its asking too, since this process may itself have been too busy to listen.
        return "admit" if now - max(heard, asked) > self._timeout_s else "wait"
