"""Who takes part in the BS's frames: the UEs that begin a session, and those that join or leave it."""

import time
from collections.abc import Sequence

from transceiver.link.control.bs import BsControl
from transceiver.link.control.messages import Start
from transceiver.link.payload import Payload, RealData
from transceiver.metrics.result import Diagnosis
from transceiver.radio.base import RadioInfo, end_name
from transceiver.runtime.bs_session import BsSession
from transceiver.runtime.session_history import SessionHistory


class Attendance:
    """Tells the session, the payloads and the history of what the control link has seen. It lasts for a run."""

    _session: BsSession

    def __init__(self, control: BsControl, payloads: Sequence[Payload], history: SessionHistory) -> None:
        self._control, self._payloads, self._history = control, payloads, history
        self._away_since = dict.fromkeys(range(len(payloads)), time.monotonic())
        control.on_departure = self._leave

    @property
    def away_s(self) -> dict[int, float]:
        """For how long each user that has no UE has been without one, while the frames ran."""
        return {user: time.monotonic() - since for user, since in self._away_since.items()}

    def begin(self, session: BsSession, radios: dict[int, RadioInfo]) -> None:
        """Begin the frames with the UEs that have these radios."""
        self._session, self._away_since = session, dict.fromkeys(range(len(self._payloads)), time.monotonic())
        if missing := [f"UE {user}" for user in self._away_since if user not in radios]:
            self._history.note(f"the frames began without {' and '.join(missing)}. An `afdm ue` can still join.")
        start = session.begin(radios)
        for user in radios:
            self._start(user, start)

    def admit(self) -> dict[int, RadioInfo]:
        """Between two frames: start the UEs that have come since, and return their radios."""
        radios = self._control.newcomers(self._session.radio.info.lockstep)
        for user, radio in radios.items():
            self._history.follow_ue(user, radio)
            self._history.note(f"UE {user} {'came back' if self._control.links[user].visits else 'joined late'}.")
            self._start(user, self._session.join(user, radio))
        return radios

    def end(self) -> None:
        """The session is lost."""
        for payload in self._payloads:
            _drop_datagrams(payload)

    def _start(self, user: int, start: Start) -> None:
        del self._away_since[user]
        self._payloads[user].restart()
        link = self._control.links[user]
        self._history.note_priority(end_name(user), link.priority)
        link.start(start, self._session.radio.info.lockstep)

    def _leave(self, user: int, why: Diagnosis) -> None:
        self._history.note(f"the others went on without UE {user}: {why.message}")
        if user not in self._away_since:
            self._away_since[user] = time.monotonic()
            self._session.leave(user)
            _drop_datagrams(self._payloads[user])


def _drop_datagrams(payload: Payload) -> None:
    if isinstance(payload, RealData) and payload.bridge:
        payload.bridge.drop_waiting()
