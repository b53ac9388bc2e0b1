"""The control link over ZeroMQ: the handshake that opens a session, and then the frames' ticks and reports.

A message for frame f takes effect at frame f + LAG. On a real clock it has long arrived by then and nobody
waits for it. In lock-step each end does wait for it, so a run does not depend on how fast messages travel.
That wait cannot deadlock, because the peer can always run up to the waiting end's own time.

A message costs each end as much as a tenth of a frame's signal processing. So a tick that changes nothing, and the
report of an ordinary frame, wait until there are `BATCH` of them, which is still in time.

Any message may be lost, late or repeated. Each names its UE's session, and those of an earlier one are ignored.
"""

import math
import time
from collections import deque
from collections.abc import Sequence
from typing import Generic, TypeVar

from transceiver.link.control.messages import LAG, Break, Busy, Goodbye, Message, Tick
from transceiver.metrics.records import UeReport
from transceiver.metrics.result import Diagnosis
from transceiver.settings.schema import RunSettings
from transceiver.support.errors import LinkError, SessionLost

REPEAT_S = 0.25
MAX_HOLD_S = 0.1
"""However long the frames are, no message is held back or left unread for longer than this and one frame."""
# A peer whose messages are about none of this many frames has lost count.
_MAX_UNANSWERED = 64
PerFrame = TypeVar("PerFrame", Tick, UeReport)


class Control(Generic[PerFrame]):
    """One end of the link between the BS and one UE.

    Attributes:
        session: the latest one's random name, or 0.
        live: whether that session is open.
        stopped: whether the frames are over.
    """

    def __init__(self, peer_name: str, address: str, run: RunSettings) -> None:
        self.peer_name, self.address, self._run = peer_name, address, run
        self.session, self.stopped, self.live, self.disconnected = 0, False, False, False
        self._inbox: deque[PerFrame] = deque()
        self._newest, self._unanswered = -1, 0
        self._received_at = self._answered_at = time.monotonic()
        self._peer_busy_at = self._listened_at = self._sent_at = -math.inf

    @property
    def heard_at(self) -> float:
        """When the peer last showed that it is alive."""
        return max(self._received_at, self._peer_busy_at)

    def due(self, frame: int, lockstep: bool) -> list[PerFrame]:
        """The peer's messages that take effect by `frame`, oldest first."""
        if self._newest < frame - LAG or time.monotonic() - self._listened_at > MAX_HOLD_S:
            self._catch_up(frame, lockstep)
        due = []
        while self._inbox and self._inbox[0].frame <= frame - LAG:
            due.append(self._inbox.popleft())
        if due:
            self._unanswered, self._answered_at = 0, self._received_at
        else:
            self._unanswered += 1
            if self._unanswered > _MAX_UNANSWERED and self._received_at - self._answered_at > self._run.timeout:
                self.lose(SessionLost("control", f"{self.peer_name} has lost count of the frames."))
        return due

    def take(self, message: Message) -> None:
        """A message of the latest session."""
        if isinstance(message, Goodbye):
            self.live = False
            self.lose(LinkError("control", f"{self.peer_name} says: {message.diagnosis.message}"))
        elif isinstance(message, Busy):
            self._peer_busy_at = time.monotonic()
        elif self.live:
            self._received_at = time.monotonic()
            if isinstance(message, Break):
                self.live = False
                self.lose(SessionLost("control", f"{self.peer_name} says: {message.diagnosis.message}"))
            for each in self._per_frame(message):
                if each.frame > self._newest:
                    self._newest = each.frame
                    self._inbox.append(each)

    def lose(self, error: LinkError) -> None:
        """The peer is gone: for good, unless `error` is a SessionLost."""
        raise error

    def lose_connection(self) -> None:
        self.lose(SessionLost("control", f"{self.peer_name}'s connection has closed."))

    def break_off(self, diagnosis: Diagnosis) -> None:
        """Leave the session, and tell the peer why."""
        if self.live:
            self.live = False
            self.send(Break(diagnosis))

    def leave(self, diagnosis: Diagnosis) -> None:
        """Tell the peer why this end stops for good."""
        self.send(Goodbye(diagnosis))

    def send(self, message: Message) -> None:
        """Send without waiting. A message that cannot be queued is dropped."""
        raise NotImplementedError

    def repeat(self) -> None:
        """Send the latest frames' message now. In lock-step the peer may be waiting for it, and it may be lost."""
        raise NotImplementedError

    def _per_frame(self, message: Message) -> Sequence[PerFrame]:
        """The peer's ticks or reports in it."""
        raise NotImplementedError

    def _catch_up(self, frame: int, lockstep: bool) -> None:
        """Take what has come, and in lock-step wait for what is due."""
        self._listened_at, timeout_s = time.monotonic(), self._run.timeout
        # In lock-step the peer has nothing to say while another process holds it up, so only this wait is silence.
        since = self._listened_at if lockstep else -math.inf
        self._listen(0)
        while self.live:
            if time.monotonic() - max(self.heard_at, since) > timeout_s:
                self.lose(SessionLost("control", f"{self.peer_name} has been silent for {timeout_s:.3g} s."))
            elif not lockstep or self._newest >= frame - LAG or self.stopped:
                break
            elif not self._listen(0.1):
                self.repeat()
                self._check_connection()

    def _listen(self, timeout_s: float) -> bool:
        """Wait so long for a message, `take` all that have come, and return whether any had."""
        raise NotImplementedError

    def _check_connection(self) -> None:
        """Set `disconnected` if it has closed. Sending does so too."""
        raise NotImplementedError

    def _enter(self, session: int) -> None:
        self.session, self.stopped, self.live, self.disconnected = session, False, True, False
        self._inbox.clear()
        self._newest = -1
        self._begin_frames(0)

    def _begin_frames(self, frame: int) -> None:
        self._newest = max(self._newest, frame - 1)
        self._received_at = self._answered_at = time.monotonic()
        self._unanswered = 0

    def _has_waited_out(self, since: float) -> bool:
        return time.monotonic() >= max(since, self._peer_busy_at) + self._run.wait


def no_answer(peer_name: str, address: str, wait_s: float, advice: str) -> LinkError:
    return LinkError("control", f"no answer from {peer_name} at {address} in {wait_s:.3g} s. {advice}")
