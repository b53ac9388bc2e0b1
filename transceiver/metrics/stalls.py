"""Tells the frames that a stall of some process has cost from those in which the link has failed."""

import math
import time
from collections import Counter

from transceiver.metrics.records import FrameRecord, Observer
from transceiver.phy.config import PhyConfig

# A frame has met a stall if it has taken this much longer than its air time and its computing together.
_STALL_S = 0.2
# A UE passes over a few frames whenever it searches for the beacon, and over more only if it has been held up.
_PASSED_OVER = 8


class Stalls(Observer):
    """On a real clock, marks as `stalled` each frame from a stall's start until its user has a downlink again.

    A link has `patience` frames to come back. One that does not come back between its stalls is excused for no longer
    than `timeout_s` and those frames. It must observe the loop before those that read the mark.

    Attributes:
        in_session: whether there has been one since `begin_session`.
    """

    def __init__(self, config: PhyConfig, patience: int, timeout_s: float) -> None:
        self._config, self._patience = config, patience
        self._most_excused = patience + timeout_s / config.airtime_s
        self._lost = 0
        self.begin_session()

    def begin_session(self) -> None:
        users = range(self._config.users)
        self._idle_s, self.in_session = math.inf, False
        self._frame, self._reported = 0, dict[int, int]()
        self._from, self._to = [math.inf for _ in users], [-math.inf for _ in users]
        self._excused = Counter[int]()

    @property
    def recent(self) -> bool:
        """Whether a UE is silent now, or a stall has ended within the last `patience` frames."""
        return self._a_ue_is_silent or self._frame <= max(self._to) + self._patience

    def on_frame(self, record: FrameRecord) -> None:
        if record.user:
            return
        self._frame, before, self._idle_s = record.frame, self._idle_s, time.perf_counter() - time.thread_time()
        if (idle_s := self._idle_s - before) > _STALL_S + self._config.airtime_s:
            for user in range(self._config.users):
                # The frame before may still have been on its way.
                self._note(user, record.frame - 1, record.frame + math.ceil(idle_s / self._config.airtime_s))

    def on_closed(self, record: FrameRecord) -> None:
        user, frame = record.user, record.frame
        if record.report:
            self._reported[user] = frame
            # The BS's searches for a UE that has stalled can make it late for the others.
            if record.downlink.late and self._a_ue_is_silent:
                self._note(user, frame, frame)
        elif frame - self._reported.get(user, frame) > _PASSED_OVER:
            self._note(user, frame, frame)
        if frame < self._from[user]:
            return
        delivered = record.downlink.found and record.downlink.sent and not record.downlink.late
        if frame > self._to[user] + (0 if delivered else self._patience):
            self._from[user] = math.inf
            self._excused[user] *= not delivered
        elif self._excused[user] < self._most_excused:
            record.stalled = True
            self._excused[user] += 1
            self._lost += record.planned and not delivered

    def notes(self) -> list[str]:
        if not self._lost:
            return []
        return [
            f"{self._lost} frames were lost because a process or its host stalled for {_STALL_S:g} s or more. No lead "
            "covers that. Look for swapping, a sleeping laptop, or a virtual machine on a busy host."
        ]

    @property
    def _a_ue_is_silent(self) -> bool:
        return self._frame - min(self._reported.values(), default=self._frame) > 2 * _PASSED_OVER

    def _note(self, user: int, first: int, last: int) -> None:
        self._from[user], self._to[user] = min(self._from[user], first), max(self._to[user], last)
        self.in_session = True
