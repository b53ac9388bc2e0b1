"""The BS's end of the control link: whom it lets in as which user, and how it opens and ends a session."""

import contextlib
import math
import secrets
import time
from collections.abc import Callable, Sequence
from typing import Literal

from msgspec.structs import replace

from transceiver.link.control import messages
from transceiver.link.control.messages import (
    Break,
    Busy,
    Done,
    Goodbye,
    Hello,
    Message,
    Ready,
    Reports,
    Summary,
    Welcome,
)
from transceiver.link.control.router import Router
from transceiver.link.control.session import REPEAT_S, no_answer
from transceiver.link.control.user_link import UserLink
from transceiver.metrics.result import Diagnosis, Result
from transceiver.radio.base import RadioInfo
from transceiver.settings.schema import Settings
from transceiver.support import compiling
from transceiver.support.admission import Admission
from transceiver.support.errors import LinkError, SessionLost

RETRY_S = 0.5
"""Between tries at a radio that will not open."""
Quorum = Literal["any", "all to begin", "all"]
"""Which users a session cannot do without."""
_CONFIRM_S = 2.0
_START_UE = "Start `afdm ue` with the same --control and --keys."


class BsControl:
    """The BS's end. A UE becomes the user that it asks to be, or else the lowest that is free.

    A UE may leave while the others go on. Once the last has left, any call that listens raises SessionLost, or
    LinkError if that one has ended the run.

    Attributes:
        links: one for each user.
        session_name: the latest session's, which its radios give to an emulator.
        on_departure: gets a user that has left the frames, and why: between frames, or within that user's `exchange`.
    """

    def __init__(self, settings: Settings) -> None:
        self._router, self._run = Router(settings.control), settings.run
        self.address, self.session_name = self._router.address, 0
        self.links = [UserLink(user, settings, self._router, self) for user in range(settings.link.users)]
        self.on_departure: Callable[[int, Diagnosis], None] = lambda *_: None
        self._admission = Admission[int](settings.run.timeout)
        self._needs_all, self._door_open = False, False
        self._at_the_door: dict[int, tuple[bytes, Hello]] = {}
        self._departures: dict[int, Diagnosis] = {}
        self._dropped_at = [-math.inf] * len(self.links)

    @property
    def missing(self) -> list[int]:
        """The users that have no UE."""
        return [link.user for link in self.links if not link.live]

    @property
    def _present(self) -> list[UserLink]:
        return [link for link in self.links if link.live]

    def welcome(self, welcomes: Sequence[Welcome], quorum: Quorum = "any") -> None:
        """Open a session, with a welcome for each user.

        Wait for a UE, and then for the rest: only for `run.timeout`, if any user is a `quorum`.
        """
        self.session_name, self._needs_all, self._door_open = secrets.randbits(62) + 1, quorum == "all", True
        self._welcomes = [replace(welcome, session_name=self.session_name) for welcome in welcomes]
        self._at_the_door.clear()
        self._departures.clear()
        for link in self.links:
            link.visits = 0
        if not self._wait_until(lambda: bool(self._present), self._run.wait):
            raise no_answer("the UE" if len(self.links) == 1 else "any UE", self.address, self._run.wait, _START_UE)
        wait_s = self._run.timeout if quorum == "any" else self._run.wait
        if not self._wait_until(lambda: not self.missing, wait_s) and quorum != "any":
            advice = f"This run needs all {len(self.links)} users. {_START_UE}"
            raise no_answer(self.links[self.missing[0]].peer_name, self.address, wait_s, advice)

    def await_ready(self) -> dict[int, RadioInfo]:
        """The radios of those that are to be started, by user. No more UEs get in, but through `newcomers`."""
        began = time.monotonic()
        while self._expect_radios(began):
            self.listen(REPEAT_S)
        self._door_open = False
        return self._ready()

    def newcomers(self, lockstep: bool) -> dict[int, RadioInfo]:
        """Call this between two frames. Return the radios of those that are to be started now, by user.

        In `lockstep` it waits from a UE's hello until its radio is ready, since an open radio holds up the air.
        """
        if not (self._at_the_door or self._departures or any(link.is_joining for link in self.links)):
            return {}
        self._door_open = True
        for identity, hello in list(self._at_the_door.values()):
            self._take_hello(identity, hello)
        self._at_the_door.clear()
        if lockstep:
            self.await_ready()
        else:
            self._expect_radios(-math.inf)
            self._door_open = False
        for link in self.links:
            self.report_departure(link)
        return self._ready()

    def attend(self) -> None:
        """Deal with what has come, while this end waits for something else."""
        self.listen(0)

    def listen(self, timeout_s: float) -> bool:
        """Wait so long for a message, deal with all that have come, and return whether any had."""
        # Noted first, so that a UE's last messages are read before it is given up.
        hung_up, heard = {link.session for link in self._present if link.disconnected}, False
        while received := self._router.receive(0 if heard else timeout_s):
            heard = True
            if decoded := self._decoded(*received):
                self._take(received[0], *decoded)
        for link in self._present:
            if link.session in hung_up:
                link.lose_connection()
        if timeout_s and self._present and len(self.links) > 1:
            # One UE holds up the others, and the emulator. They are to go on waiting, as they do for the compiler.
            compiling.step()
        return heard

    def drop(self, link: UserLink, error: LinkError) -> None:
        """Go on without this user's UE, or raise `error` if the session cannot."""
        if not any(other is not link for other in self._present):
            raise error
        if self._needs_all:
            raise type(error)(error.stage, f"this run needs all {len(self.links)} users, and {error}")
        link.break_off(diagnosis := Diagnosis(error.stage, str(error)))
        self._departures.setdefault(link.user, diagnosis)
        if link.radio is None and isinstance(error, SessionLost):
            self._dropped_at[link.user] = time.monotonic()

    def report_departure(self, link: UserLink) -> None:
        if diagnosis := self._departures.pop(link.user, None):
            self.on_departure(link.user, diagnosis)

    def send(self, message: Message) -> None:
        """To the latest UE of each user."""
        for link in self.links:
            link.send(message)

    def repeat(self) -> None:
        """See `Control`."""
        for link in self._present:
            link.repeat()

    def announce_compiling(self) -> None:
        self.send(Busy())
        # A UE that has not been let in yet repeats its hello.
        for identity in self._router.discard_strangers({link.identity for link in self.links}):
            self._router.send(identity, 0, Busy())

    def break_off(self, diagnosis: Diagnosis) -> None:
        """Leave the session, and tell the UEs why."""
        for link in self.links:
            link.break_off(diagnosis)

    def leave(self, diagnosis: Diagnosis) -> None:
        """Tell the UEs why this end stops for good."""
        self.send(Goodbye(diagnosis))

    def finish(self, result: Result) -> None:
        """Hand the UEs the final result, and repeat it for a little while to those that do not confirm."""
        final, deadline = Summary(result, "final"), time.monotonic() + _CONFIRM_S
        self.send(final)
        unconfirmed, sent_at = {link.session: link for link in self._present}, time.monotonic()
        with contextlib.suppress(KeyboardInterrupt):
            while time.monotonic() < deadline and not all(link.disconnected for link in unconfirmed.values()):
                received = self._router.receive(REPEAT_S)
                session, message = (received and self._decoded(*received)) or (0, None)
                if isinstance(message, Done | Goodbye):
                    unconfirmed.pop(session, None)
                elif isinstance(message, Hello) or time.monotonic() - sent_at >= REPEAT_S:
                    sent_at = time.monotonic()
                    for link in unconfirmed.values():
                        link.send(final)

    def close(self) -> None:
        self._router.close()

    def _wait_until(self, condition: Callable[[], bool], wait_s: float) -> bool:
        deadline = time.monotonic() + wait_s
        while not condition() and time.monotonic() < deadline:
            self.listen(REPEAT_S)
        return condition()

    def _expect_radios(self, since: float) -> bool:
        """Whether a UE has still to open its radio."""
        for link in self._present:
            if link.radio is None:
                link.expect_radio(since)
        return any(link.radio is None for link in self._present)

    def _ready(self) -> dict[int, RadioInfo]:
        return {link.user: link.radio for link in self._present if link.radio and not link.running}

    def _decoded(self, identity: bytes, data: memoryview) -> tuple[int, Message] | None:
        try:
            return messages.decode(data)
        except messages.VersionError as error:
            if all(link.identity != identity for link in self.links):
                self._refuse(identity, str(error))
            return None

    def _refuse(self, identity: bytes, reason: str) -> None:
        # It must not learn a session, or its own goodbye would end that.
        self._router.send(identity, 0, Goodbye(Diagnosis("control", reason)))

    def _take(self, identity: bytes, session: int, message: Message) -> None:
        link = next((link for link in self.links if session and link.session == session), None)
        if isinstance(message, Hello):
            self._take_hello(identity, message)
        elif link and (link.live or isinstance(message, Goodbye)):
            link.answer(identity, message)
        elif isinstance(message, Ready | Reports):
            self._router.send(identity, session, Break(Diagnosis("control", "that session is over.")))

    def _take_hello(self, identity: bytes, hello: Hello) -> None:
        own = next((link for link in self.links if link.hello and link.hello.ue == hello.ue), None)
        if own and own.hello:
            if hello.attempt < own.hello.attempt:
                return
            if own.live and hello.attempt == own.hello.attempt:
                own.answer(identity, hello)
                return
            if own.live:
                own.lose(SessionLost("control", f"{own.peer_name} has left the session."))
        link = own or self._link_for(identity, hello)
        if link is None or time.monotonic() - self._dropped_at[link.user] < RETRY_S:
            return
        if self._door_open:
            link.welcome(identity, hello, self._welcomes[link.user])
        else:
            self._at_the_door[hello.ue] = identity, hello

    def _link_for(self, identity: bytes, hello: Hello) -> UserLink | None:
        """A free one for a new UE. None if it is refused, or while it is unclear whether the present UEs are alive."""
        users, wanted = len(self.links), [link for link in self.links if hello.user in (None, link.user)]
        if not wanted:
            self._refuse(identity, f"it has no user {hello.user}. Give a --user below {users}, or more --users there.")
            return None
        if free := [link for link in wanted if not link.live]:
            return free[0]
        verdicts = [self._admission.decide(hello.ue, link.heard_at) for link in wanted]
        if "admit" in verdicts:
            link = wanted[verdicts.index("admit")]
            link.lose(SessionLost("control", f"{link.peer_name} has fallen silent, and another has come."))
            return link
        if "wait" not in verdicts:
            self._refuse(identity, _why_taken(hello.user, users))
        return None


def _why_taken(user: int | None, users: int) -> str:
    if users == 1:
        return "it has a UE already. Wait for that run to end."
    if user is None:
        return f"each of its {users} users has a UE already. Stop one of those, or wait for that run to end."
    return f"user {user} has a UE already. Stop that one, give another --user, or leave --user out."
