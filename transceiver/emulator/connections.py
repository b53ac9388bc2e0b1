"""The emulator's connections to its radios: ZeroMQ, and a `LocalConnection` to each radio that can have one."""

import select
from collections.abc import Callable, Sequence

import numpy as np
import zmq

from transceiver.dsp.arrays import Array
from transceiver.radio.emulated import wire
from transceiver.radio.emulated.local import LocalConnection
from transceiver.support import sockets

Take = Callable[[bytes, Sequence[bytes | memoryview], Sequence[Array]], None]
"""Gets a connection's identity, its next messages and their samples. The last two are valid only during the call."""


class Connections:
    """Each is known by its identity on the bound ROUTER `socket`. `on_lost` gets that of one which has closed."""

    def __init__(self, socket: zmq.Socket[bytes], on_lost: Callable[[bytes], None]) -> None:
        socket.router_mandatory = True
        self._router, self._on_lost = socket, on_lost
        self._local: dict[bytes, LocalConnection] = {}
        # ZeroMQ's descriptor signals only a change, and any call on the socket can use up that signal.
        self._router_descriptor, self._router_was_used = socket.fileno(), True
        self._identities: dict[int, bytes] = {}

    def wait(self, timeout_s: float, take: Take, for_posts: bool) -> bool:
        """Pass on what comes within this time. False means that it went by, and that nothing is left to take.

        A posted request ends the wait only with `for_posts`.
        """
        came = self._router_was_used and self._take_from_router(take)
        quiet = {local.quiet.fileno(): identity for identity, local in self._local.items()} if for_posts else {}
        ready = select.select([*quiet, *self._identities, self._router_descriptor], (), (), 0 if came else timeout_s)[0]
        for descriptor in ready:
            if descriptor == self._router_descriptor:
                self._take_from_router(take)
            elif identity := self._identities.get(descriptor):
                self._take_from_local(identity, take)
            elif (identity := quiet[descriptor]) in self._local:
                self._collect(identity, take)
        if came or ready:
            return True
        for identity in self._local:
            self._collect(identity, take)
        return False

    def room_for_samples(self, identity: bytes) -> Array | None:
        """Where the samples for this connection have to be made, if it matters."""
        return local.outgoing if (local := self._local.get(identity)) else None

    def welcome(self, identity: bytes, opened: wire.Opened, invitation: int) -> None:
        """Answer a request to open, and take up the radio's invitation if that can be done."""
        local = LocalConnection.to_radio(invitation)
        self.send(identity, opened)
        if local:
            self._local[identity], self._identities[local.socket.fileno()] = local, identity

    def send(self, identity: bytes, reply: wire.Reply, samples: Array | None = None) -> None:
        """`samples` are in `room_for_samples`. It never waits: a radio that takes no answers loses them."""
        if local := self._local.get(identity):
            try:  # noqa: SIM105, as `suppress` costs more than the call
                local.send(wire.encode(reply), 0 if samples is None else samples.size)
            except (OSError, EOFError):
                pass
            return
        self._router_was_used = True
        try:
            self._router.send(identity, zmq.SNDMORE | zmq.NOBLOCK)
        except zmq.ZMQError as error:
            if error.errno == zmq.EHOSTUNREACH:
                self._on_lost(identity)
            return
        self._router.send(wire.encode(reply), 0 if samples is None else zmq.SNDMORE)
        if samples is not None:
            self._router.send(samples.data, copy=False)

    def close(self) -> None:
        """The ROUTER socket is left to its owner."""
        for local in self._local.values():
            local.close()

    def _collect(self, identity: bytes, take: Take) -> None:
        messages, samples = self._local[identity].collect()
        if messages:
            take(identity, messages, samples)

    def _take_from_local(self, identity: bytes, take: Take) -> None:
        local = self._local[identity]
        # A radio posts nothing while it waits for an answer, so all posts come before the message.
        self._collect(identity, take)
        try:
            message, samples = local.receive()
            take(identity, [message], [samples])
        except EOFError:
            del self._local[identity], self._identities[local.socket.fileno()]
            local.close()
            self._on_lost(identity)

    def _take_from_router(self, take: Take) -> bool:
        came = False
        while frames := sockets.receive(self._router, 0):
            samples, came = frames[2].buffer if frames[2:] else b"", True
            if len(samples) % 8:
                self.send(frames[0].bytes, wire.Refused("a burst must hold whole samples."))
            else:
                # The copy is aligned and writable, as the kernels take it.
                take(frames[0].bytes, [frames[1].buffer], [np.frombuffer(bytearray(samples), np.complex64)])
        self._router_was_used = False
        return came
