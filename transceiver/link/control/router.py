"""The BS's one control socket, on which all its UEs connect."""

import secrets
from collections import deque
from collections.abc import Container
from pathlib import Path
from typing import NamedTuple

import zmq
from zmq.auth.thread import ThreadAuthenticator

from transceiver.link.control import messages
from transceiver.link.control.keys import public_key, read_keys
from transceiver.link.control.messages import Message
from transceiver.settings.schema import ControlSettings
from transceiver.support import sockets
from transceiver.support.errors import LinkError

_LAST, _MORE_FOLLOWS = int(zmq.NOBLOCK), int(zmq.NOBLOCK | zmq.SNDMORE)


class _OnlyKey(NamedTuple):
    """Tells pyzmq's authenticator which UEs to let in."""

    key: bytes

    def callback(self, domain: str, key: bytes) -> bool:
        return secrets.compare_digest(key, self.key)


class Router:
    """Listens on `control.address`. A connection is named by its `identity`.

    With `control.keys`, the link is encrypted by CURVE, and only the holders of the UEs' key get in.
    """

    def __init__(self, control: ControlSettings) -> None:
        self._authenticator: ThreadAuthenticator | None = None
        if control.keys is None:
            sockets.require_private(
                control.address, control.insecure, "Make keys with `afdm keys`, and give both ends --keys."
            )
            socket = sockets.open_socket(zmq.ROUTER, messages.MAX_BYTES)
        else:
            pair = read_keys(Path(control.keys))
            # A context has room for one authenticator, so this socket gets its own.
            self._authenticator = ThreadAuthenticator(zmq.Context())
            self._authenticator.start()
            self._authenticator.configure_curve_callback("*", _OnlyKey(public_key(pair.ue)))
            socket = sockets.open_socket(zmq.ROUTER, messages.MAX_BYTES, self._authenticator.context)
            socket.curve_secretkey, socket.curve_server = pair.bs.encode(), True
        # A send then fails if the UE's connection has closed.
        socket.router_mandatory = True
        self._socket, self._kept = socket, deque[list[zmq.Frame]]()
        try:
            self.address = sockets.bind(socket, control.address, "control", "--control")
        except LinkError:
            self.close()
            raise

    def receive(self, timeout_s: float) -> tuple[bytes, memoryview] | None:
        """The next message's identity and bytes, or None after `timeout_s`."""
        frames = self._kept.popleft() if self._kept else sockets.receive(self._socket, timeout_s)
        return (frames[0].bytes, frames[-1].buffer) if frames else None

    def discard_strangers(self, known: Container[bytes | None]) -> set[bytes]:
        """Drop the queued messages of all connections but the `known`, and return those that had sent any."""
        strangers = set()
        while self._socket.poll(0):
            frames = self._socket.recv_multipart(copy=False)
            if frames[0].bytes in known:
                self._kept.append(frames)
            else:
                strangers.add(frames[0].bytes)
        return strangers

    def send(self, identity: bytes, session: int, message: Message) -> bool:
        """False if the connection has closed. A message that cannot be queued is dropped."""
        data = messages.encode(session, message)
        try:
            self._socket.send(identity, _MORE_FOLLOWS)
            self._socket.send(data, _LAST)
        except zmq.ZMQError as error:
            return error.errno != zmq.EHOSTUNREACH
        return True

    def close(self) -> None:
        """Let the socket go, once what is queued has been sent."""
        self._socket.close()
        if self._authenticator:
            self._authenticator.stop()
            self._authenticator.context.term()
            self._authenticator = None
