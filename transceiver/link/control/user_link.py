"""What the BS's end of the control link keeps for one user."""

import math
import secrets
import time
from collections.abc import Sequence
from typing import Protocol

from msgspec.structs import replace

from transceiver.link.control.messages import BATCH, Hello, Message, Ready, Reports, Start, Tick, UeLink, Welcome
from transceiver.link.control.router import Router
from transceiver.link.control.session import MAX_HOLD_S, REPEAT_S, Control, no_answer
from transceiver.metrics.records import UeReport
from transceiver.radio.base import RadioInfo
from transceiver.settings.schema import Settings
from transceiver.support.errors import LinkError


class AllLinks(Protocol):
    """What concerns the other users too. See `BsControl`."""

    def listen(self, timeout_s: float) -> bool: ...
    def drop(self, link: "UserLink", error: LinkError) -> None: ...
    def report_departure(self, link: "UserLink") -> None: ...


class UserLink(Control[UeReport], UeLink):
    """One UE after another is this user. Each is welcomed, says that its radio is ready, and is started.

    Attributes:
        identity, hello: the connection of the latest UE, and what it said first.
        radio, priority: what that UE says once its radio is open. See `Ready`.
        visits: how many UEs have been started in the BS's present session.
    """

    def __init__(self, user: int, settings: Settings, router: Router, all_links: AllLinks) -> None:
        super().__init__(f"UE {user}" if settings.link.users > 1 else "the UE", router.address, settings.run)
        self.user, self._router, self._all = user, router, all_links
        self.identity: bytes | None = None
        self.hello: Hello | None = None
        self.radio: RadioInfo | None = None
        self.priority: bool | None = None
        self.visits, self._lockstep = 0, False
        self._answers: dict[type, Message] = {}
        self._tick: Tick | None = None
        self._sent_frame = 0
        self._welcomed_at = self._reminded_at = -math.inf

    @property
    def running(self) -> bool:
        """Whether its UE takes part in the frames."""
        return self.live and Ready in self._answers

    @property
    def is_joining(self) -> bool:
        """Whether its UE has been welcomed, and not yet started."""
        return self.live and Ready not in self._answers

    def welcome(self, identity: bytes, hello: Hello, welcome: Welcome) -> None:
        """Open a session with this UE."""
        self._answers = {Hello: replace(welcome, answers=hello, returns=self.visits)}
        self.hello, self.radio, self._welcomed_at = hello, None, time.monotonic()
        self._tick = None
        self._enter(secrets.randbits(62) + 1)
        self.answer(identity, hello)

    def answer(self, identity: bytes, message: Message) -> None:
        """Take a message of its session, and repeat the reply if it has had one."""
        # The session and not the connection names the UE, which may have reconnected.
        self.identity = identity
        if isinstance(message, Ready):
            self.radio, self.priority = message.radio, message.priority
        if reply := self._answers.get(type(message)):
            self.send(reply)
        self.take(message)

    def expect_radio(self, since: float) -> None:
        """Give the UE up if it has taken too long to open its radio. Call this until it has."""
        if self._has_waited_out(max(since, self._welcomed_at)):
            advice = "It said hello, but has not opened its radio."
            self.lose(no_answer(self.peer_name, self.address, self._run.wait, advice))
        elif time.monotonic() - self._reminded_at >= REPEAT_S:
            self._reminded_at = time.monotonic()
            self._check_connection()

    def start(self, start: Start, lockstep: bool = False) -> None:
        """Begin its frames. In `lockstep`, each waits for the report that is due."""
        self._answers[Ready], self._lockstep, self.visits = start, lockstep, self.visits + 1
        self._begin_frames(start.frame)
        self.send(start)

    def exchange(self, tick: Tick) -> list[UeReport]:
        """While the user is away, its frames are closed as lost."""
        reports = []
        if self.running:
            before, self._tick = self._tick, tick
            is_news = before is None or replace(before, frame=tick.frame) != tick
            if is_news or tick.frame - self._sent_frame >= BATCH or time.monotonic() - self._sent_at > MAX_HOLD_S:
                self.repeat()
            reports = self.due(tick.frame, self._lockstep)
        else:
            self._all.listen(0)
        if self.running:
            return reports
        self._all.report_departure(self)
        return super().exchange(tick)

    def lose(self, error: LinkError) -> None:
        self._all.drop(self, error)

    def send(self, message: Message) -> None:
        if self.identity is not None:
            self.disconnected |= not self._router.send(self.identity, self.session, message)

    def repeat(self) -> None:
        if self._tick:
            self._sent_frame, self._sent_at = self._tick.frame, time.monotonic()
            self.send(self._tick)

    def _per_frame(self, message: Message) -> Sequence[UeReport]:
        return message.reports if isinstance(message, Reports) else ()

    def _listen(self, timeout_s: float) -> bool:
        return self._all.listen(timeout_s)

    def _check_connection(self) -> None:
        self.send(self._answers.get(Ready, self._answers[Hello]))
