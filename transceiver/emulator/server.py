"""The emulator process: serves the radios of one session after another over ZeroMQ."""

import time

import msgspec
import numpy as np
import zmq

from transceiver.dsp.arrays import Array
from transceiver.emulator.air import warm_up
from transceiver.emulator.ports import Ports
from transceiver.phy.parameters import MAX_ANTENNAS
from transceiver.radio.emulated import wire
from transceiver.settings.schema import Settings
from transceiver.support import compiling, sockets
from transceiver.support.admission import Admission
from transceiver.support.errors import InputError, LinkError

_IDLE_S = 0.1


class Emulator:
    """Serves the radios of a BS and its UEs on a bound ROUTER `socket`.

    Attributes:
        priority: whether it was given real-time priority, if it has asked. Its radios say so in their details.
    """

    priority: bool | None = None

    def __init__(self, socket: zmq.Socket[bytes], settings: Settings) -> None:
        self._socket, self._settings = socket, settings
        socket.router_mandatory = True
        self._ports: Ports | None = None
        self._admission = Admission[bytes](settings.run.timeout)
        with compiling.announced(self._announce_compiling):
            warm_up()

    def serve(self) -> None:
        """Run until the radios have closed for good. Raises LinkError if they fall silent."""
        limit_s, last_message = self._settings.run.wait + self._settings.run.timeout, time.monotonic()
        while not (self._ports and self._ports.is_over):
            waits_for_clock = self._ports and self._ports.waits_for_clock
            frames = sockets.receive(self._socket, 0.001 if waits_for_clock else _IDLE_S)
            if frames is None and not waits_for_clock:
                self._look_for_the_missing()
            if frames is None and time.monotonic() - last_message > limit_s:
                raise LinkError("radio", f"no request from a radio in {limit_s:.3g} s. Start `afdm bs` and `afdm ue`.")
            while frames is not None:
                last_message = time.monotonic()
                self._take(frames)
                frames = sockets.receive(self._socket, 0)
            for answer in self._ports.answers() if self._ports else ():
                self._reply(*answer)

    def _announce_compiling(self) -> None:
        # A radio that is waiting repeats its request to open.
        for identity in sockets.discard(self._socket):
            self._reply(identity, wire.StillCompiling())

    def _look_for_the_missing(self) -> None:
        """A send fails once a process has died. One that hangs shows only by its silence."""
        if ports := self._ports:
            for identity in ports.connections:
                self._reply(identity, wire.Ping())
            ports.drop_hung()

    def _take(self, frames: list[zmq.Frame]) -> None:
        identity, ports = frames[0].bytes, self._ports
        try:
            request = wire.decode_request(frames[1].buffer)
            if isinstance(request, wire.Open):
                if not (ports and ports.knows(identity)) and (ports := self._ports_for(identity, request)):
                    opened = ports.open(identity, request)
                    opened.info.details["priority"] = self.priority
                    self._reply(identity, opened)
                    self._ports = ports
            elif isinstance(request, wire.StillCompiling):
                for waiting in ports.held_up_by(request) if ports else ():
                    self._reply(waiting, request)
            elif ports and ports.knows(identity):
                ports.take(identity, request, np.frombuffer(frames[2].buffer if frames[2:] else b"", np.complex64))
            else:
                raise InputError("it has been restarted, or has begun another session.")
        except (msgspec.DecodeError, IndexError, ValueError) as error:
            self._reply(identity, wire.Refused(str(error)))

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

    def _reply(self, identity: bytes, reply: wire.Reply, samples: Array | None = None) -> None:
        try:
            self._socket.send(identity, zmq.SNDMORE | zmq.NOBLOCK)
        except zmq.ZMQError as error:
            # Else its queue is full, and a radio that takes no answers loses them.
            if error.errno == zmq.EHOSTUNREACH and self._ports:
                self._ports.disconnect(identity)
            return
        self._socket.send(wire.encode(reply), 0 if samples is None else zmq.SNDMORE)
        if samples is not None:
            self._socket.send(samples.data, copy=False)
