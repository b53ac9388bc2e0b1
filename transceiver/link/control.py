"""The control link over ZeroMQ: the handshake that opens a session, and then one message each way for every frame.

A message for frame f takes effect at frame f + LAG. On a real clock it has long arrived by then and nobody
waits for it. In lock-step each end does wait for it, so a run does not depend on how fast messages travel.
That wait cannot deadlock, because the peer can always run up to the waiting end's own time.

Any message may be lost, late or repeated. Each names its session, and those of an earlier one are ignored.
"""

import contextlib
import secrets
import time
from collections import deque
from pathlib import Path
from typing import Generic, NamedTuple, TypeVar

import zmq
from msgspec.structs import replace
from zmq.auth.thread import ThreadAuthenticator

from transceiver import sockets
from transceiver.errors import LinkError, SessionLost
from transceiver.keys import public_key, read_keys
from transceiver.link import messages
from transceiver.link.messages import Break, Done, Goodbye, Hello, Message, Ready, Report, Start, Summary, Tick, Welcome
from transceiver.link.result import Diagnosis, Result
from transceiver.newcomers import Newcomers
from transceiver.radio.base import RadioInfo
from transceiver.settings.schema import RunSettings, Settings

LAG = 5
_REPEAT_S = 0.25
# A peer that talks, but of none of this many frames, has lost count.
_MOST_UNANSWERED = 64
_FAREWELL_S = 2.0
PerFrame = TypeVar("PerFrame", Tick, Report)
Awaited = TypeVar("Awaited", bound=Message)


class Finished(Exception):
    """The BS has ended the run, with this result."""

    def __init__(self, result: Result) -> None:
        super().__init__()
        self.result = result


class _Control(Generic[PerFrame]):
    """What the two ends have in common. Any call that listens raises SessionLost or LinkError once the peer has left.

    Attributes:
        session: the latest one's random name, or 0.
        stopped: whether the frames are over.
    """

    _peer_name: str
    _per_frame: type[PerFrame]

    def __init__(self, socket: zmq.Socket[bytes], address: str, run: RunSettings) -> None:
        self._socket, self.address, self._run = socket, address, run
        self.session, self.stopped, self._live, self._hung_up = 0, False, False, False
        self._inbox: deque[PerFrame] = deque()
        self._newest, self._unanswered = -1, 0
        self._heard = self._answered = time.monotonic()
        self._longest_silence_s = 0.0

    @property
    def longest_silence_s(self) -> float:
        """Since the frames began. A stall of either end, or of an emulator, shows here."""
        return max(self._longest_silence_s, time.monotonic() - self._heard)

    def due(self, frame: int, lockstep: bool) -> list[PerFrame]:
        """The peer's messages that take effect by `frame`, oldest first."""
        timeout_s = self._run.timeout
        while True:
            must_wait = lockstep and self._newest < frame - LAG and not self.stopped
            if self._next(0.1 if must_wait else 0) is None:
                if time.monotonic() - self._heard > timeout_s:
                    raise SessionLost("control", f"the {self._peer_name} has been silent for {timeout_s:.3g} s.")
                if not must_wait:
                    break
        due = []
        while self._inbox and self._inbox[0].frame <= frame - LAG:
            due.append(self._inbox.popleft())
        if due:
            self._unanswered, self._answered = 0, self._heard
        else:
            self._unanswered += 1
            if self._unanswered > _MOST_UNANSWERED and self._heard - self._answered > timeout_s:
                raise SessionLost("control", f"the {self._peer_name} has lost count of the frames.")
        return due

    def attend(self) -> None:
        """Deal with what has come, while this end waits for something else."""
        while self._next(0):
            pass

    def break_off(self, diagnosis: Diagnosis) -> None:
        """Leave the session, and tell the peer why."""
        if self._live:
            self._live = False
            self.send(Break(diagnosis))

    def leave(self, diagnosis: Diagnosis) -> None:
        """Tell the peer why this end stops for good."""
        self.send(Goodbye(diagnosis))

    def close(self) -> None:
        """Let the socket go, once what is queued has been sent."""
        self._socket.close()

    def send(self, message: Message) -> None:
        """Send without waiting. A message that cannot be queued is dropped."""
        raise NotImplementedError

    def _open(self, frames: list[zmq.Frame]) -> Message | None:
        """The message in `frames`, if it belongs to the latest session."""
        raise NotImplementedError

    def _enter(self, session: int) -> None:
        self.session, self.stopped, self._live, self._hung_up = session, False, True, False
        self._inbox.clear()
        self._newest = -1
        self._begin_frames(0)

    def _begin_frames(self, frame: int) -> None:
        self._newest = max(self._newest, frame - 1)
        self._heard = self._answered = time.monotonic()
        self._longest_silence_s, self._unanswered = 0.0, 0

    def _next(self, timeout_s: float) -> Message | None:
        # Taken first, so that the peer's last words have been read before it is given up.
        hung_up = self._live and self._hung_up
        while (frames := sockets.receive(self._socket, timeout_s)) is not None:
            timeout_s = 0
            message = self._open(frames)
            if isinstance(message, Goodbye):
                self._live = False
                raise LinkError("control", f"the {self._peer_name} says: {message.diagnosis.message}")
            if message is None or not self._live:
                continue
            self._longest_silence_s, self._heard = self.longest_silence_s, time.monotonic()
            if isinstance(message, Break):
                self._live = False
                raise SessionLost("control", f"the {self._peer_name} says: {message.diagnosis.message}")
            if isinstance(message, self._per_frame) and message.frame > self._newest:
                self._newest = message.frame
                self._inbox.append(message)
            return message
        if hung_up:
            raise SessionLost("control", f"the {self._peer_name}'s connection has closed.")
        return None

    def _await(self, kind: type[Awaited], advice: str, repeat: Message | None = None) -> Awaited:
        deadline, sent = time.monotonic() + self._run.wait, -_REPEAT_S
        while (now := time.monotonic()) < deadline:
            if repeat is not None and now - sent >= _REPEAT_S:
                self.send(repeat)
                sent = now
            if isinstance(message := self._next(_REPEAT_S), kind):
                return message
        raise LinkError(
            "control",
            f"no word from the {self._peer_name} at {self.address} in {self._run.wait:.3g} s. {advice}",
        )


class _OnlyKey(NamedTuple):
    """Tells pyzmq's authenticator which UE to let in."""

    key: bytes

    def callback(self, domain: str, key: bytes) -> bool:
        return secrets.compare_digest(key, self.key)


class BsControl(_Control[Report]):
    """The BS's end. It listens on `address` and serves the first UE that says hello.

    With the file `keys`, the link is encrypted by CURVE, and only the holder of the UE's key gets in.
    """

    _peer_name, _per_frame = "UE", Report

    def __init__(self, address: str, run: RunSettings, keys: str | None = None, insecure: bool = False) -> None:
        self._doorman: ThreadAuthenticator | None = None
        if keys is None:
            sockets.require_private(address, insecure, "Make keys with `afdm keys`, and give both ends --keys.")
            socket = sockets.open_socket(zmq.ROUTER, messages.MAX_BYTES)
        else:
            pair = read_keys(Path(keys))
            # A context has room for one authenticator, so this socket gets its own.
            self._doorman = ThreadAuthenticator(zmq.Context())
            self._doorman.start()
            self._doorman.configure_curve_callback("*", _OnlyKey(public_key(pair.ue)))
            socket = sockets.open_socket(zmq.ROUTER, messages.MAX_BYTES, self._doorman.context)
            socket.curve_secretkey, socket.curve_server = pair.bs.encode(), True
        # A send then fails if the UE's connection has closed.
        socket.router_mandatory = True
        try:
            super().__init__(socket, sockets.bind(socket, address, "control", "--control"), run)
        except LinkError:
            self._dismiss_doorman()
            raise
        self._identity: bytes | None = None
        self._ue: Hello | None = None
        self._ready: Ready | None = None
        self._newcomers = Newcomers[int](run.timeout)
        self._answers: dict[type, Message] = {}

    @classmethod
    def of(cls, settings: Settings) -> "BsControl":
        """Listen as the settings say."""
        return cls(settings.control.address, settings.run, settings.control.keys, settings.control.insecure)

    def close(self) -> None:
        super().close()
        self._dismiss_doorman()

    def _dismiss_doorman(self) -> None:
        if self._doorman:
            self._doorman.stop()
            self._doorman.context.term()
            self._doorman = None

    def welcome(self, welcome: Welcome) -> None:
        """Wait for a UE, and open a session with it."""
        self._welcome = welcome
        self._await(Hello, "Start `afdm ue` with the same --control and --keys.")

    def await_ready(self) -> RadioInfo:
        """Wait for the UE to open its radio."""
        if self._ready is None:
            # Repeating the welcome shows whether the UE is still there.
            return self._await(Ready, "It said hello, but has not opened its radio.", self._answers[Hello]).radio
        return self._ready.radio

    def start(self, start: Start) -> None:
        """Begin the frames."""
        self._answers[Ready] = start
        self._begin_frames(start.frame)
        self.send(start)

    def finish(self, result: Result) -> None:
        """Hand the UE the final result, and repeat it for a little while if the UE does not confirm."""
        final, deadline = Summary(result, "final"), time.monotonic() + _FAREWELL_S * self._live
        self.send(final)
        with contextlib.suppress(KeyboardInterrupt):
            while time.monotonic() < deadline and not self._hung_up:
                frames = sockets.receive(self._socket, _REPEAT_S)
                decoded = self._decoded(frames) if frames else None
                if decoded and decoded[0] == self.session and isinstance(decoded[1], Done | Goodbye):
                    return
                if not (decoded and isinstance(decoded[1], Report)):
                    self.send(final)

    def send(self, message: Message) -> None:
        if self._identity is not None:
            self._send_to(self._identity, self.session, message)

    def _enter(self, session: int) -> None:
        super()._enter(session)
        self._ready = None

    def _send_to(self, identity: bytes, session: int, message: Message) -> None:
        data = messages.encode(session, message)
        try:
            self._socket.send(identity, zmq.SNDMORE | zmq.NOBLOCK)
            self._socket.send(data, zmq.NOBLOCK)
        except zmq.ZMQError as error:
            self._hung_up |= error.errno == zmq.EHOSTUNREACH and identity == self._identity

    def _turn_away(self, identity: bytes, reason: str) -> None:
        # It must not learn the session, or its own goodbye would end the run.
        self._send_to(identity, 0, Goodbye(Diagnosis("control", reason)))

    def _decoded(self, frames: list[zmq.Frame]) -> tuple[int, Message] | None:
        try:
            return messages.decode(frames[-1].buffer)
        except messages.VersionError as error:
            if frames[0].bytes != self._identity:
                self._turn_away(frames[0].bytes, str(error))
            return None

    def _open(self, frames: list[zmq.Frame]) -> Message | None:
        if (decoded := self._decoded(frames)) is None:
            return None
        identity, (session, message) = frames[0].bytes, decoded
        if isinstance(message, Hello):
            if not self._admits(identity, message):
                return None
        elif not (session and session == self.session and (self._live or isinstance(message, Goodbye))):
            if isinstance(message, Ready | Report):
                self._send_to(identity, session, Break(Diagnosis("control", "that session is over.")))
            return None
        # The session and not the connection names the UE, which may have reconnected.
        self._identity = identity
        if isinstance(message, Ready):
            self._ready = message
        if answer := self._answers.get(type(message)):
            self.send(answer)
        return message

    def _admits(self, identity: bytes, hello: Hello) -> bool:
        """Whether this hello belongs to the session, which it opens if there is none."""
        ours = self._ue
        if ours and ours.ue == hello.ue:
            if hello.attempt < ours.attempt:
                return False
            if self._live and hello.attempt > ours.attempt:
                raise SessionLost("control", "the UE has left the session.")
        elif self._live:
            verdict = self._newcomers.judge(hello.ue, self._heard)
            if verdict == "admit":
                raise SessionLost("control", "the UE has fallen silent, and another has come.")
            if verdict == "refuse":
                self._turn_away(identity, "it has a UE already. Wait for that run to end.")
            return False
        if not self._live:
            self._ue, self._answers = hello, {Hello: replace(self._welcome, answers=hello)}
            self._enter(secrets.randbits(62) + 1)
        return True


class UeControl(_Control[Tick]):
    """The UE's end. Any call that listens raises Finished at the end of the run.

    Attributes:
        latest: the latest result so far, of whichever BS sent one last.
    """

    _peer_name, _per_frame = "BS", Tick

    def __init__(self, address: str, run: RunSettings, keys: str | None = None) -> None:
        pair = None if keys is None else read_keys(Path(keys))
        socket = sockets.open_socket(zmq.DEALER, messages.MAX_BYTES)
        if pair:
            socket.curve_secretkey, socket.curve_publickey = pair.ue.encode(), public_key(pair.ue)
            socket.curve_serverkey = public_key(pair.bs)
        sockets.connect(socket, address, "control", "--control")
        super().__init__(socket, address, run)
        self._hang_ups = socket.get_monitor_socket(zmq.EVENT_DISCONNECTED, f"inproc://ue-{secrets.token_hex(8)}")
        self._hello = Hello(secrets.randbits(62), 0)
        self.latest: Result | None = None

    def hello(self) -> Welcome:
        """Leave any session, wait for a BS, and get the settings."""
        self._live, self._hello = False, replace(self._hello, attempt=self._hello.attempt + 1)
        return self._await(Welcome, "Start `afdm bs` with the same --control and --keys.", self._hello)

    def attend(self) -> None:
        # So that the BS does not take this UE for dead, and let in another.
        self.send(self._hello)
        super().attend()

    def ready(self, radio: RadioInfo) -> Start:
        """Say that the radio is open, and wait for the frames to begin."""
        start = self._await(Start, "It sent the settings, but has not started.", Ready(radio))
        self._begin_frames(start.frame)
        return start

    def close(self) -> None:
        if not self._socket.closed:
            self._socket.disable_monitor()
        self._hang_ups.close()
        super().close()

    def send(self, message: Message) -> None:
        self._hung_up |= sockets.discard(self._hang_ups)
        with contextlib.suppress(zmq.Again):
            self._socket.send(messages.encode(self.session, message), zmq.NOBLOCK)

    def _open(self, frames: list[zmq.Frame]) -> Message | None:
        try:
            decoded = messages.decode(frames[-1].buffer)
        except messages.VersionError as error:
            if self._live:
                return None
            raise LinkError("control", str(error)) from None
        if decoded is None:
            return None
        session, message = decoded
        if not self._live and isinstance(message, Welcome) and message.answers == self._hello:
            sockets.discard(self._hang_ups)
            self._enter(session)
        if session != self.session and not (session == 0 and isinstance(message, Goodbye) and not self._live):
            return None
        if isinstance(message, Summary):
            self._take(message)
        return message

    def _take(self, summary: Summary) -> None:
        if summary.state == "final":
            self.send(Done())
            raise Finished(summary.result)
        self.stopped |= summary.state == "stopped"
        if self.latest is None or summary.result.frames.planned >= self.latest.frames.planned:
            self.latest = summary.result
