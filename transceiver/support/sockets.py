"""ZeroMQ sockets that never block for ever, and whose errors name the fix."""

import time

import zmq

from transceiver.support import signals
from transceiver.support.addresses import is_loopback
from transceiver.support.errors import InputError, LinkError, Stage

# Short waits let a request to stop be seen soon.
SLICE_S = 0.1
_EVENTS, _READABLE = int(zmq.EVENTS), int(zmq.POLLIN)


def open_socket(kind: int, max_bytes: int, context: zmq.Context[zmq.Socket[bytes]] | None = None) -> zmq.Socket[bytes]:
    """A socket that drops peers whose messages exceed `max_bytes`."""
    socket: zmq.Socket[bytes] = (context or zmq.Context.instance()).socket(kind)
    socket.setsockopt(zmq.LINGER, 200)
    socket.setsockopt(zmq.MAXMSGSIZE, max_bytes)
    socket.setsockopt(zmq.RECONNECT_IVL, 20)
    return socket


def require_private(address: str, insecure: bool, fix: str) -> None:
    """Raise InputError if a socket without keys would be open to other hosts, unless the user allows it."""
    if not (insecure or is_loopback(address)):
        raise InputError(f"anyone on the network could use {address}. {fix} To listen all the same, give --insecure.")


def bind(socket: zmq.Socket[bytes], address: str, stage: Stage, flag: str) -> str:
    """Listen on `address`. Return it with the port filled in, if that was 0."""
    try:
        socket.bind(address)
    except zmq.ZMQError as error:
        socket.close(0)
        reason = zmq.strerror(error.errno or 0)
        raise LinkError(
            stage,
            f"cannot listen on {address}: {reason}. End the program that uses it, or choose another with {flag}.",
        ) from None
    return socket.getsockopt_string(zmq.LAST_ENDPOINT)


def connect(socket: zmq.Socket[bytes], address: str, stage: Stage, flag: str) -> None:
    """Connect in the background. The other end may start later."""
    try:
        socket.connect(address)
    except zmq.ZMQError as error:
        socket.close(0)
        raise LinkError(stage, f"cannot connect to {address}: {error.strerror}. Give HOST:PORT with {flag}.") from None


def discard(socket: zmq.Socket[bytes]) -> set[bytes]:
    """Drop all queued messages, and return their first frames. On a ROUTER socket those name the senders."""
    found = set()
    while int(socket.getsockopt(_EVENTS)) & _READABLE:
        found.add(socket.recv_multipart()[0])
    return found


def receive(socket: zmq.Socket[bytes], timeout_s: float) -> list[zmq.Frame] | None:
    """The next message's frames, or None after `timeout_s`. This is where a deferred stop takes effect."""
    deadline = time.monotonic() + timeout_s
    signals.check()
    while not int(socket.getsockopt(_EVENTS)) & _READABLE:
        left = deadline - time.monotonic()
        if left <= 0:
            return None
        socket.poll(max(1, int(1000 * min(left, SLICE_S))))
        signals.check()
    frames = [socket.recv(copy=False)]
    while frames[-1].more:
        frames.append(socket.recv(copy=False))
    return frames
