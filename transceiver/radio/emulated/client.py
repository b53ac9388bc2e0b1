"""A radio served by `afdm emulator`."""

import contextlib
import math
import time
from collections.abc import Callable, Iterator
from typing import TypeVar

import msgspec
import numpy as np
import zmq

from transceiver.dsp.arrays import Array
from transceiver.radio.base import Event
from transceiver.radio.emulated import wire
from transceiver.radio.emulated.local import Invitation, LocalConnection
from transceiver.settings.schema import RunSettings
from transceiver.support import compiling, signals, sockets
from transceiver.support.errors import LinkError

_REPEAT_S = 0.25
_CLOCK_CHECK_EVERY = 16
_NO_SAMPLES = np.empty(0, np.complex64)
Expected = TypeVar("Expected", wire.Opened, wire.Samples, wire.Flush)


@contextlib.contextmanager
def announced_to_emulator(address: str, session: Callable[[], int]) -> Iterator[None]:
    """Within this, tell the emulator when this process compiles. Most of that comes before its radio is open."""

    def send() -> None:
        with contextlib.suppress(zmq.Again):
            socket.send(wire.encode(wire.StillCompiling(session())), zmq.NOBLOCK)

    with sockets.open_socket(zmq.DEALER, 8 * wire.MAX_SAMPLES) as socket:
        socket.linger = 0
        with contextlib.suppress(zmq.ZMQError):  # opening the radio reports a bad address
            socket.connect(address)
        with compiling.announced(send):
            yield


class EmulatedRadio:
    """See `Radio`. It waits `run.wait` for the emulator, calling `meanwhile`, and then `run.timeout` for each read.

    Either wait starts afresh when the emulator says that it, or the other end, is compiling.
    It is opened over ZeroMQ, and goes on over a `LocalConnection` if the emulator makes one.

    Attributes:
        on_held_up: called a few times a second while a read is not answered.
    """

    def __init__(self, address: str, request: wire.Open, run: RunSettings, meanwhile: Callable[[], None]) -> None:
        self._address, self._rate, self._timeout_s = address, request.tuning.sample_rate, run.timeout
        self._antenna_axis = (request.tuning.antennas,) if request.tuning.antennas > 1 else ()
        self._events: list[Event] = []
        self.on_held_up: Callable[[], None] = lambda: None
        self._clock_offset_s, self._fetches = math.inf, 0
        # The samples of the latest answer, their first count, and how far reads have gone beyond its counters.
        self._held, self._held_from, self._read_on = _NO_SAMPLES, 0, 0
        self._local: LocalConnection | None = None
        self._socket = sockets.open_socket(zmq.DEALER, 8 * wire.MAX_SAMPLES)
        self._socket.setsockopt(zmq.SNDTIMEO, int(1000 * run.timeout))
        sockets.connect(self._socket, address, "radio", "--radio")
        try:
            with contextlib.closing(Invitation()) as invitation:
                opened = self._open(msgspec.structs.replace(request, invitation=invitation.name), run.wait, meanwhile)
                self._local = invitation.accepted()
        except BaseException:
            self._socket.close(0)
            raise
        if self._local:
            self._socket.close(0)
            self._local.set_waits(run.timeout, sockets.SLICE_S)
        self.info = opened.info
        self._update_clock(opened.counters)

    def read(self, start: int, count: int) -> Array:
        at = start - self._held_from
        if not 0 <= at < at + count <= self._held.shape[-1]:
            self._fetch(start, count)
            at = self._read_on = 0
        else:
            self._read_on = max(start + count - self._counters.now, self._read_on)
        samples = self._held[..., at : at + count].copy()
        if not self.info.lockstep:
            # The emulator answers as soon as it can. The samples are handed over when they would have arrived.
            self._sleep_until(self._counters.due_s + self._read_on / self._rate, math.inf)
        return samples

    def write(self, start: int, samples: Array, more: bool = False) -> None:
        if samples.shape[:-1] != self._antenna_axis:
            raise ValueError(f"a burst shaped {samples.shape} does not have this radio's antennas")
        if samples.size > wire.MAX_SAMPLES:
            raise LinkError(
                "radio",
                f"a burst of {samples.size:,} samples on all antennas is over the emulator's limit of "
                f"{wire.MAX_SAMPLES:,}. Shorten the bursts, or use fewer antennas.",
            )
        self._post(wire.Write(start, self._clock_s(), more), samples)

    def now(self) -> int:
        return self._counters.now + self._elapsed()

    def earliest(self) -> int:
        return self._counters.earliest + self._elapsed()

    def set_gains(self, tx_gain: float, rx_gain: float) -> None:
        self._held = _NO_SAMPLES
        self._post(wire.Gains(tx_gain, rx_gain), _NO_SAMPLES)
        self.info = msgspec.structs.replace(self.info, tx_gain=tx_gain, rx_gain=rx_gain)

    def events(self) -> list[Event]:
        events, self._events = self._events, []
        return events

    def close(self, for_now: bool = False) -> None:
        """`for_now` keeps the emulator running for another session."""
        farewell = wire.encode(wire.Close(for_now))
        if self._local:
            with contextlib.suppress(OSError, EOFError), contextlib.closing(self._local):
                self._local.socket.setblocking(False)
                self._local.send(farewell)
        elif not self._socket.closed:
            with contextlib.suppress(zmq.ZMQError):
                self._socket.send(farewell, zmq.NOBLOCK)
            self._socket.close()

    def _open(self, request: wire.Open, wait_s: float, meanwhile: Callable[[], None]) -> wire.Opened:
        deadline = time.monotonic() + wait_s
        while time.monotonic() < deadline:
            with contextlib.suppress(zmq.Again):
                self._socket.send(wire.encode(request), zmq.NOBLOCK)
            reply, _ = self._receive(_REPEAT_S, wire.Opened)
            if isinstance(reply, wire.Opened):
                return reply
            if isinstance(reply, wire.StillCompiling):
                deadline = time.monotonic() + wait_s
            meanwhile()
        raise self._unanswered(wait_s, "Start `afdm emulator`, or give its address with --radio emulator:HOST:PORT.")

    def _fetch(self, start: int, count: int) -> None:
        self._held = _NO_SAMPLES
        self._send(wire.Read(start, count))
        self._fetches += 1
        # Sleeping first until about when the samples are due saves waking twice. But only an answer that is taken as it
        # comes shows the emulator's clock. Without one now and then, our estimate of it would fall ever further behind.
        if self._fetches % _CLOCK_CHECK_EVERY and not self.info.lockstep:
            self._sleep_until(self._counters.due_s + (start + count - self._counters.now) / self._rate, sockets.SLICE_S)
        reply, samples = self._await(wire.Samples, self._timeout_s + count / self._rate)
        self._held, self._held_from = samples.view(np.complex64).reshape(*self._antenna_axis, -1), start
        self._events += reply.events
        self._update_clock(reply.counters)

    def _await(self, kind: type[Expected], timeout_s: float) -> tuple[Expected, Array]:
        """The answer to the latest request, and its samples. The next answer may overwrite those."""
        deadline = time.monotonic() + timeout_s
        while True:
            reply, samples = self._receive(sockets.SLICE_S, kind)
            if isinstance(reply, kind):
                if self._local:
                    self._local.all_collected()
                return reply, samples
            self.on_held_up()
            if isinstance(reply, wire.StillCompiling):
                deadline = time.monotonic() + timeout_s
            elif time.monotonic() > deadline:
                advice = "It or the other end has stopped, or needs a longer run.timeout."
                raise self._unanswered(self._timeout_s, advice)

    def _receive(self, timeout_s: float, kind: type[wire.Reply]) -> tuple[wire.Reply | None, Array]:
        """The next message, if one comes in about this time. One that is neither a `kind` nor a notice is an error."""
        if self._local:
            signals.check()
            try:
                message, samples = self._local.receive()
            except BlockingIOError:
                return None, _NO_SAMPLES
            except EOFError:
                raise self._gone() from None
        elif frames := sockets.receive(self._socket, timeout_s):
            message, samples = frames[0].buffer, np.frombuffer(frames[1].buffer if frames[1:] else b"", np.uint8)
        else:
            return None, _NO_SAMPLES
        try:
            reply = wire.decode_reply(message)
        except msgspec.DecodeError:
            raise LinkError("radio", f"{self._address} is not an emulator of this version. Check --radio.") from None
        if isinstance(reply, (kind, wire.StillCompiling, wire.Ping)):
            return reply, samples
        reason = f"refused: {reply.reason}" if isinstance(reply, wire.Refused) else "has been restarted."
        raise LinkError("radio", f"the emulator at {self._address} {reason}")

    def _sleep_until(self, due_s: float, longest_s: float) -> None:
        if (wait_s := due_s - self._clock_s()) > 0:
            time.sleep(min(wait_s, longest_s))

    def _update_clock(self, counters: wire.CounterReading) -> None:
        """Estimate the emulator's clock from the reply with the least delay so far, allowing for a little drift."""
        self._counters = counters
        self._clock_offset_s = min(self._clock_offset_s + 1e-6, time.perf_counter() - counters.sent_s)

    def _clock_s(self) -> float:
        return time.perf_counter() - self._clock_offset_s

    def _elapsed(self) -> int:
        return self._read_on if self.info.lockstep else int((self._clock_s() - self._counters.due_s) * self._rate)

    def _post(self, request: wire.Write | wire.Gains, samples: Array) -> None:
        """A request that comes with `samples`, if only with none, has no answer."""
        try:
            if not self._local:
                self._socket.send(wire.encode(request), zmq.SNDMORE)
                self._socket.send(np.ascontiguousarray(samples, np.complex64).data)
                return
            while not self._local.post(wire.encode(request), samples):
                self._send(wire.Flush())
                self._await(wire.Flush, self._timeout_s)
        except (zmq.Again, BlockingIOError, EOFError) as error:
            raise self._not_taken(error) from None

    def _send(self, request: wire.Read | wire.Flush) -> None:
        try:
            (self._local or self._socket).send(wire.encode(request))
        except (zmq.Again, BlockingIOError, EOFError) as error:
            raise self._not_taken(error) from None

    def _not_taken(self, error: Exception) -> LinkError:
        if isinstance(error, EOFError):
            return self._gone()
        return LinkError("radio", f"the emulator at {self._address} has stopped taking samples.")

    def _gone(self) -> LinkError:
        return LinkError("radio", f"the emulator at {self._address} has ended. Start `afdm emulator` again.")

    def _unanswered(self, timeout_s: float, advice: str) -> LinkError:
        return LinkError("radio", f"no answer from the emulator at {self._address} in {timeout_s:.3g} s. {advice}")
