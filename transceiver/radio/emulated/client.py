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
from transceiver.settings.schema import RunSettings
from transceiver.support import compiling, sockets
from transceiver.support.errors import LinkError

_REPEAT_S = 0.25
_PING = wire.encode(wire.Ping())
Expected = TypeVar("Expected", wire.Opened, wire.Samples)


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
    """

    def __init__(self, address: str, request: wire.Open, run: RunSettings, meanwhile: Callable[[], None]) -> None:
        self._address, self._rate, self._timeout_s = address, request.tuning.sample_rate, run.timeout
        self._antenna_axis = (request.tuning.antennas,) if request.tuning.antennas > 1 else ()
        self._events: list[Event] = []
        self._clock_offset_s = math.inf
        self._socket = sockets.open_socket(zmq.DEALER, 8 * wire.MAX_SAMPLES)
        self._socket.setsockopt(zmq.SNDTIMEO, int(1000 * run.timeout))
        sockets.connect(self._socket, address, "radio", "--radio")
        try:
            opened = self._open(request, run.wait, meanwhile)
        except BaseException:
            self._socket.close(0)
            raise
        self.info = opened.info
        self._update_clock(opened.counters)

    def read(self, start: int, count: int) -> Array:
        self._send(wire.Read(start, count))
        while frames := self._receive(self._timeout_s + count / self._rate):
            if reply := self._reply(frames, wire.Samples):
                break
        else:
            raise self._unanswered(self._timeout_s, "It or the other end has stopped, or needs a longer run.timeout.")
        self._events += reply.events
        self._update_clock(reply.counters)
        # The emulator answers as soon as it can. The samples are handed over when they would have arrived.
        if not self.info.lockstep and (wait_s := reply.counters.due_s - self._clock_s()) > 0:
            time.sleep(wait_s)
        return np.frombuffer(frames[1].buffer, np.complex64).reshape(*self._antenna_axis, count)

    def write(self, start: int, samples: Array, more: bool = False) -> None:
        if samples.shape[:-1] != self._antenna_axis:
            raise ValueError(f"a burst shaped {samples.shape} does not have this radio's antennas")
        if samples.size > wire.MAX_SAMPLES:
            raise LinkError(
                "radio",
                f"a burst of {samples.size:,} samples on all antennas is over the emulator's limit of "
                f"{wire.MAX_SAMPLES:,}. Shorten the bursts, or use fewer antennas.",
            )
        self._send(wire.Write(start, self._clock_s(), more), np.ascontiguousarray(samples, np.complex64))

    def now(self) -> int:
        return self._counters.now + self._elapsed()

    def earliest(self) -> int:
        return self._counters.earliest + self._elapsed()

    def set_gains(self, tx_gain: float, rx_gain: float) -> None:
        self._send(wire.Gains(tx_gain, rx_gain))
        self.info = msgspec.structs.replace(self.info, tx_gain=tx_gain, rx_gain=rx_gain)

    def events(self) -> list[Event]:
        events, self._events = self._events, []
        return events

    def close(self, for_now: bool = False) -> None:
        """`for_now` keeps the emulator running for another session."""
        if not self._socket.closed:
            with contextlib.suppress(zmq.ZMQError):
                self._socket.send(wire.encode(wire.Close(for_now)), zmq.NOBLOCK)
            self._socket.close()

    def _open(self, request: wire.Open, wait_s: float, meanwhile: Callable[[], None]) -> wire.Opened:
        deadline = time.monotonic() + wait_s
        while time.monotonic() < deadline:
            with contextlib.suppress(zmq.Again):
                self._socket.send(wire.encode(request), zmq.NOBLOCK)
            if frames := self._receive(_REPEAT_S):
                if opened := self._reply(frames, wire.Opened):
                    return opened
                deadline = time.monotonic() + wait_s
            meanwhile()
        raise self._unanswered(wait_s, "Start `afdm emulator`, or give its address with --radio emulator:HOST:PORT.")

    def _receive(self, timeout_s: float) -> list[zmq.Frame] | None:
        """The next message. A ping is none, and does not prolong the wait."""
        deadline = time.monotonic() + timeout_s
        while (frames := sockets.receive(self._socket, deadline - time.monotonic())) and frames[0].buffer == _PING:
            pass
        return frames

    def _update_clock(self, counters: wire.CounterReading) -> None:
        """Estimate the emulator's clock from the reply with the least delay so far, allowing for a little drift."""
        self._counters = counters
        self._clock_offset_s = min(self._clock_offset_s + 1e-6, time.perf_counter() - counters.sent_s)

    def _clock_s(self) -> float:
        return time.perf_counter() - self._clock_offset_s

    def _elapsed(self) -> int:
        return 0 if self.info.lockstep else int((self._clock_s() - self._counters.due_s) * self._rate)

    def _send(self, request: wire.Request, samples: Array | None = None) -> None:
        try:
            self._socket.send(wire.encode(request), 0 if samples is None else zmq.SNDMORE)
            if samples is not None:
                self._socket.send(samples.data)
        except zmq.Again:
            raise LinkError("radio", f"the emulator at {self._address} has stopped taking samples.") from None

    def _unanswered(self, timeout_s: float, advice: str) -> LinkError:
        return LinkError("radio", f"no answer from the emulator at {self._address} in {timeout_s:.3g} s. {advice}")

    def _reply(self, frames: list[zmq.Frame], kind: type[Expected]) -> Expected | None:
        """None for a notice of compiling."""
        try:
            reply = wire.decode_reply(frames[0].buffer)
        except msgspec.DecodeError:
            raise LinkError("radio", f"{self._address} is not an emulator of this version. Check --radio.") from None
        if isinstance(reply, kind):
            return reply
        if isinstance(reply, wire.StillCompiling):
            return None
        reason = f"refused: {reply.reason}" if isinstance(reply, wire.Refused) else "has been restarted."
        raise LinkError("radio", f"the emulator at {self._address} {reason}")
