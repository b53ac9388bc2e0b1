"""The UE's end of the control link."""

import contextlib
import secrets
import time
from collections.abc import Sequence
from pathlib import Path
from typing import TypeVar

import zmq
from msgspec.structs import replace

from transceiver.link.control import messages
from transceiver.link.control.keys import public_key, read_keys
from transceiver.link.control.messages import (
    BATCH,
    Busy,
    Done,
    Goodbye,
    Hello,
    Message,
    Ready,
    Reports,
    Start,
    Summary,
    Tick,
    Welcome,
)
from transceiver.link.control.session import MAX_HOLD_S, REPEAT_S, Control, no_answer
from transceiver.metrics.records import UeReport
from transceiver.metrics.result import Result
from transceiver.radio.base import RadioInfo
from transceiver.settings.schema import RunSettings
from transceiver.support import sockets
from transceiver.support.errors import LinkError

Awaited = TypeVar("Awaited", bound=Message)


class Finished(Exception):
    """The BS has ended the run, with this result."""

    def __init__(self, result: Result) -> None:
        super().__init__()
        self.result = result


class UeControl(Control[Tick]):
    """The UE's end. It asks to be `user`, or else takes the one that the BS assigns.

    Any call that listens raises Finished at the end of the run, and SessionLost or LinkError once the BS has left.

    Attributes:
        session_name: that of the latest welcome.
        latest: the latest result so far, of whichever BS sent one last.
    """

    def __init__(self, address: str, run: RunSettings, keys: str | None = None, user: int | None = None) -> None:
        pair = None if keys is None else read_keys(Path(keys))
        socket = sockets.open_socket(zmq.DEALER, messages.MAX_BYTES)
        if pair:
            socket.curve_secretkey, socket.curve_publickey = pair.ue.encode(), public_key(pair.ue)
            socket.curve_serverkey = public_key(pair.bs)
        sockets.connect(socket, address, "control", "--control")
        super().__init__("the BS", address, run)
        self._socket, self.session_name = socket, 0
        self._disconnections = socket.get_monitor_socket(zmq.EVENT_DISCONNECTED, f"inproc://ue-{secrets.token_hex(8)}")
        self._hello = Hello(secrets.randbits(62), 0, user)
        self.latest: Result | None = None
        self._held: list[UeReport] = []
        self._last_sent: list[UeReport] = []

    def hello(self) -> Welcome:
        """Leave any session, wait for a BS, and get the settings."""
        self._held, self._last_sent = [], []
        self.live, self._hello = False, replace(self._hello, attempt=self._hello.attempt + 1)
        return self._await(Welcome, "Start `afdm bs` with the same --control and --keys.", self._hello)

    def attend(self) -> None:
        """Deal with what has come, while this end waits for something else."""
        # So that the BS does not take this UE for dead, and let in another.
        self.send(self._hello)
        self._listen(0)

    def announce_compiling(self) -> None:
        self.send(Busy())

    def ready(self, radio: RadioInfo, priority: bool | None = None) -> Start:
        """Say that the radio is open, and wait for the frames to begin."""
        start = self._await(Start, "It sent the settings, but has not started.", Ready(radio, priority))
        self._begin_frames(start.frame)
        return start

    def report(self, report: UeReport) -> None:
        """Send it with the next few, unless the frame had no beacon or has samples to return."""
        self._held.append(report)
        is_news = report.sounding or not report.beacon
        if is_news or len(self._held) >= BATCH or time.monotonic() - self._sent_at > MAX_HOLD_S:
            self._last_sent = []
            self.repeat()

    def wait_out_silence(self, silence_s: float) -> None:
        """On a real clock: if the BS has said nothing for so long, wait until it does, or for `run.timeout`."""
        self._catch_up(0, lockstep=False)
        while time.monotonic() - self._received_at > silence_s:
            self._listen(REPEAT_S)
            self._check_connection()
            self._catch_up(0, lockstep=False)

    def repeat(self) -> None:
        self._last_sent, self._held, self._sent_at = self._last_sent + self._held, [], time.monotonic()
        if self._last_sent and self.live:
            self.send(Reports(self._last_sent))

    def close(self) -> None:
        """Let the socket go, once what is queued has been sent."""
        if not self._socket.closed:
            self._socket.disable_monitor()
        self._disconnections.close()
        self._socket.close()

    def send(self, message: Message) -> None:
        self._check_connection()
        with contextlib.suppress(zmq.Again):
            self._socket.send(messages.encode(self.session, message), zmq.NOBLOCK)

    def _per_frame(self, message: Message) -> Sequence[Tick]:
        return [message] if isinstance(message, Tick) else ()

    def _check_connection(self) -> None:
        self.disconnected |= bool(sockets.discard(self._disconnections))

    def _listen(self, timeout_s: float) -> bool:
        heard = self._next(timeout_s) is not None
        while heard and self._next(0):
            pass
        return heard

    def _await(self, kind: type[Awaited], advice: str, repeat: Message) -> Awaited:
        began, sent = time.monotonic(), -REPEAT_S
        while not self._has_waited_out(began):
            if time.monotonic() - sent >= REPEAT_S:
                self.send(repeat)
                sent = time.monotonic()
            if isinstance(message := self._next(REPEAT_S), kind):
                return message
        raise no_answer(self.peer_name, self.address, self._run.wait, advice)

    def _next(self, timeout_s: float) -> Message | None:
        """Take messages, up to the first one of an open session."""
        # Noted first, so that the BS's last messages are read before the session is given up.
        hung_up = self.live and self.disconnected
        while (frames := sockets.receive(self._socket, timeout_s)) is not None:
            timeout_s = 0
            if message := self._open(frames):
                self.take(message)
                if self.live:
                    return message
        if hung_up:
            self.lose_connection()
        return None

    def _open(self, frames: list[zmq.Frame]) -> Message | None:
        """The message in `frames`, if it belongs to the latest session."""
        try:
            decoded = messages.decode(frames[-1].buffer)
        except messages.VersionError as error:
            if self.live:
                return None
            raise LinkError("control", str(error)) from None
        if decoded is None:
            return None
        session, message = decoded
        if not self.live and isinstance(message, Welcome) and message.answers == self._hello:
            sockets.discard(self._disconnections)
            self._enter(session)
            self.session_name = message.session_name
        before_welcome = session == 0 and isinstance(message, Goodbye | Busy) and not self.live
        if session != self.session and not before_welcome:
            return None
        if isinstance(message, Summary):
            self._take_summary(message)
        return message

    def _take_summary(self, summary: Summary) -> None:
        if summary.state == "final":
            self.send(Done())
            raise Finished(summary.result)
        self.stopped |= summary.state == "stopped"
        if self.latest is None or summary.result.frames.planned >= self.latest.frames.planned:
            self.latest = summary.result
