"""The emulator process: serves the radios of one session after another."""

import time
from collections.abc import Sequence
from contextlib import closing

import msgspec
import zmq

from transceiver.dsp.arrays import Array
from transceiver.emulator.air import warm_up
from transceiver.emulator.connections import Connections
from transceiver.emulator.ports import Ports
from transceiver.phy.parameters import MAX_ANTENNAS
from transceiver.radio.emulated import wire
from transceiver.settings.schema import Settings
from transceiver.support import compiling, signals, sockets
from transceiver.support.admission import Admission
from transceiver.support.errors import InputError, LinkError


class Emulator:
    """Serves the radios of a BS and its UEs on a bound ROUTER `socket`.

    Attributes:
        priority: whether it was given real-time priority, if it has asked. Its radios say so in their details.
    """

    priority: bool | None = None

    def __init__(self, socket: zmq.Socket[bytes], settings: Settings) -> None:
        self._socket, self._settings = socket, settings
        self._connections = Connections(socket, self._on_lost)
        self._ports: Ports | None = None
        self._admission = Admission[bytes](settings.run.timeout)
        with compiling.announced(self._announce_compiling):
            warm_up()

    def serve(self) -> None:
        """Run until the radios have closed for good. Raises LinkError if they fall silent."""
        limit_s, last_message = self._settings.run.wait + self._settings.run.timeout, time.monotonic()
        with closing(self._connections) as connections:
            while not ((ports := self._ports) and ports.is_over):
                signals.check()
                now_s = time.perf_counter()
                wait_s = min(max(ports.next_answer_s - now_s, 0.0), sockets.SLICE_S) if ports else sockets.SLICE_S
                if connections.wait(wait_s, self._take, for_posts=bool(ports and ports.has_short_deadlines)):
                    last_message = time.monotonic()
                else:
                    if ports:
                        ports.nothing_came_until(now_s + wait_s)
                    if wait_s == sockets.SLICE_S:
                        self._look_for_the_missing()
                    if time.monotonic() - last_message > limit_s:
                        raise LinkError(
                            "radio", f"no request from a radio in {limit_s:.3g} s. Start `afdm bs` and `afdm ue`."
                        )
                for answer in self._ports.answers(connections.room_for_samples) if self._ports else ():
                    connections.send(*answer)

    def _announce_compiling(self) -> None:
        # A radio that is waiting repeats its request to open.
        for identity in sockets.discard(self._socket):
            self._connections.send(identity, wire.StillCompiling())

    def _look_for_the_missing(self) -> None:
        """A send fails once a process has died. One that hangs shows only by its silence."""
        if ports := self._ports:
            for identity in ports.connections:
                self._connections.send(identity, wire.Ping())
            ports.drop_hung()

    def _on_lost(self, identity: bytes) -> None:
        if self._ports:
            self._ports.disconnect(identity)

    def _take(self, identity: bytes, messages: Sequence[bytes | memoryview], samples: Sequence[Array]) -> None:
        """With cycles a radio's writes come many at a time, and are taken together. A refusal ends them."""
        try:
            writes = []
            for request, own in zip(map(wire.decode_request, messages), samples, strict=True):
                if isinstance(request, wire.Write):
                    writes.append((request, own))
                    continue
                if writes:
                    self._ports_of(identity).write(identity, writes)
                    writes = []
                self._take_other(identity, request)
            if writes:
                self._ports_of(identity).write(identity, writes)
        except (msgspec.DecodeError, ValueError) as error:
            self._connections.send(identity, wire.Refused(str(error)))

    def _take_other(
        self,
        identity: bytes,
        request: wire.Open | wire.StillCompiling | wire.Flush | wire.Read | wire.Gains | wire.Close,
    ) -> None:
        ports, reply = self._ports, self._connections.send
        if isinstance(request, wire.Open):
            if not (ports and ports.knows(identity)) and (ports := self._ports_for(identity, request)):
                opened = ports.open(identity, request)
                opened.info.details["priority"] = self.priority
                self._connections.welcome(identity, opened, request.invitation)
                self._ports = ports
        elif isinstance(request, wire.StillCompiling):
            for waiting in ports.held_up_by(request) if ports else ():
                reply(waiting, request)
        elif isinstance(request, wire.Flush):
            self._ports_of(identity)
            reply(identity, request)
        else:
            self._ports_of(identity).take(identity, request)

    def _ports_of(self, identity: bytes) -> Ports:
        """The session in which this connection has opened a radio."""
        if not (self._ports and self._ports.knows(identity)):
            raise InputError("it has been restarted, or has begun another session.")
        return self._ports

    def _ports_for(self, identity: bytes, request: wire.Open) -> Ports | None:
        """The session to which this radio belongs, or None while it is unclear whether the present one is dead."""
        if request.version != wire.VERSION:
            raise InputError(
                f"it speaks version {wire.VERSION}, not {request.version}. Install the same afdm for both."
            )
        if not all(1 <= count <= MAX_ANTENNAS for count in (request.tuning.antennas, request.tuning.users)):
            raise InputError(f"a link has 1 to {MAX_ANTENNAS} antennas, and as many users.")
        ports = self._ports
        if ports and ports.has_room_for(request):
            return ports
        verdict = self._admission.decide(identity, ports.last_request) if ports and not ports.is_ending else "admit"
        if verdict == "refuse":
            raise InputError("it is serving another run. Start another emulator for this one.")
        return Ports(self._settings, request) if verdict == "admit" else None
