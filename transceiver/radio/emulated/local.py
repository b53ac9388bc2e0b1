"""The connection between an emulated radio and an emulator on the same Linux host.

Messages go through Unix sockets, with no I/O thread in between, and their samples through shared memory. None has
a file, so nothing is left when a process is killed. The radio listens under a random name that it gives in its request
to open. An emulator that can reach that name, and belongs to the same user, connects and hands over the memory.

A request that needs no answer is *posted*: it goes through a second socket, on which the emulator need not wait. It
collects such requests before it takes the radio's next message, and whenever it has waited in vain.
"""

import contextlib
import mmap
import os
import secrets
import socket
import struct
import sys
from typing import Self

import numpy as np

from transceiver.dsp.arrays import Array
from transceiver.radio.emulated.wire import MAX_SAMPLES

# Before each message: where its samples begin in the sender's half of the memory, how many there are,
# and its own length in bytes.
_HEADER = struct.Struct("=III")
_MAX_MESSAGE_BYTES = 1 << 18
# So many short messages fit in a socket's buffer.
_MAX_POSTED = 128
_NO_SIGNAL = int(getattr(socket, "MSG_NOSIGNAL", 0))
# Only the pages that are used take up memory.
_MEMORY_BYTES = 2 * 8 * MAX_SAMPLES


class LocalConnection:
    """One end. Its calls raise BlockingIOError where they would wait too long, and EOFError once the other has gone.

    Attributes:
        socket, quiet: are readable when a message has been sent to this end, and when one has been posted.
        outgoing: this end's half of the memory.
    """

    def __init__(self, connected: socket.socket, quiet: socket.socket, memory: int, half: int) -> None:
        halves = np.frombuffer(mmap.mmap(memory, _MEMORY_BYTES), np.complex64).reshape(2, -1)
        self.socket, self.quiet, self.outgoing, self._incoming = connected, quiet, halves[half], halves[1 - half]
        self._buffer, self._collected = memoryview(bytearray(_MAX_MESSAGE_BYTES)), b""
        self._used = self._posted = 0

    @classmethod
    def to_radio(cls, name: int) -> Self | None:
        """The emulator's end, which never waits. None if the radio is not here, or not ours."""
        if sys.platform != "linux" or not name:
            return None
        with contextlib.suppress(OSError), contextlib.ExitStack() as if_failed:
            connected = if_failed.enter_context(_new_socket())
            connected.connect(_address(name))
            if _is_ours(connected):
                quiet, theirs = socket.socketpair()
                if_failed.enter_context(quiet).setblocking(False)
                with theirs, os.fdopen(os.memfd_create("afdm-samples"), "rb+") as memory:
                    memory.truncate(_MEMORY_BYTES)
                    connection = cls(connected, quiet, memory.fileno(), 0)
                    socket.send_fds(connected, [b"welcome"], [theirs.fileno(), memory.fileno()])
                if_failed.pop_all()
                return connection
        return None

    def set_waits(self, send_s: float, receive_s: float) -> None:
        """The system keeps these limits, which spares the extra call that Python's own would make."""
        for each in (self.socket, self.quiet):
            each.setblocking(True)
            for option, seconds in ((socket.SO_SNDTIMEO, send_s), (socket.SO_RCVTIMEO, receive_s)):
                limit = struct.pack("ll", *divmod(max(round(1e6 * seconds), 1), 10**6))
                each.setsockopt(socket.SOL_SOCKET, option, limit)

    def send(self, message: bytes, count: int = 0) -> None:
        """With the first `count` samples of `outgoing`."""
        try:
            self.socket.send(_HEADER.pack(0, count, len(message)) + message, _NO_SIGNAL)
        except ConnectionError:
            raise EOFError from None

    def receive(self) -> tuple[memoryview, Array]:
        """A message that was sent, and its samples. Both are overwritten by the next."""
        try:
            size = self.socket.recv_into(self._buffer)
        except ConnectionResetError:
            # The other end left messages unread. That is reported once, ahead of those that it had sent.
            return self.receive()
        if size < _HEADER.size:
            raise EOFError
        return self._buffer[_HEADER.size : size], self._incoming[: _HEADER.unpack_from(self._buffer)[1]]

    def post(self, message: bytes, samples: Array) -> bool:
        """False if there is no room for it before `all_collected`."""
        at, count = self._used, samples.size
        if at + count > MAX_SAMPLES or self._posted == _MAX_POSTED:
            return False
        self.outgoing[at : at + count], self._used, self._posted = samples.ravel(), at + count, self._posted + 1
        try:
            self.quiet.sendall(_HEADER.pack(at, count, len(message)) + message, _NO_SIGNAL)
        except ConnectionError:
            raise EOFError from None
        return True

    def all_collected(self) -> None:
        """The other end has answered a message that was sent after all posts, so their memory can be used again."""
        self._used = self._posted = 0

    def collect(self) -> tuple[list[bytes], list[Array]]:
        """The messages that have been posted so far, and their samples."""
        try:
            data, messages, samples = self._collected + self.quiet.recv(_MAX_POSTED * 128), [], []
        except (BlockingIOError, ConnectionError):
            return [], []
        done, last_header = 0, len(data) - _HEADER.size
        while done <= last_header:
            at, count, size = _HEADER.unpack_from(data, done)
            if done + size > last_header:
                break
            done += _HEADER.size + size
            messages.append(data[done - size : done])
            samples.append(self._incoming[at : at + count])
        self._collected = data[done:]
        return messages, samples

    def close(self) -> None:
        self.socket.close()
        self.quiet.close()


class Invitation:
    """A radio's offer of a `LocalConnection`. `name` is 0 on a system that has none."""

    def __init__(self) -> None:
        self.name, self._listener = 0, None
        if sys.platform == "linux":
            with contextlib.suppress(OSError):
                self._listener, name = _new_socket(), 1 + secrets.randbits(62)
                self._listener.bind(_address(name))
                self._listener.listen()
                self.name = name

    def accepted(self) -> LocalConnection | None:
        """The radio's end, if the emulator has connected. It does so before it answers the request to open."""
        connection = None
        with contextlib.suppress(BlockingIOError):
            while self._listener and self.name:
                with self._listener.accept()[0] as connected:
                    if _is_ours(connected) and len(handed := socket.recv_fds(connected, 16, 2)[1]) == 2:
                        with socket.socket(fileno=handed[0]) as quiet, os.fdopen(handed[1], "rb+") as memory:
                            connection = LocalConnection(connected.dup(), quiet.dup(), memory.fileno(), 1)
        return connection

    def close(self) -> None:
        if self._listener:
            self._listener.close()


def _new_socket() -> socket.socket:
    if sys.platform != "linux":
        raise OSError("only Linux has abstract Unix sockets")
    new = socket.socket(socket.AF_UNIX, socket.SOCK_SEQPACKET)
    new.setblocking(False)
    return new


def _address(name: int) -> str:
    """In Linux's abstract namespace."""
    return f"\0afdm-radio-{name:x}"


def _is_ours(connected: socket.socket) -> bool:
    if sys.platform != "linux":
        return False
    _, user, _ = struct.unpack("iII", connected.getsockopt(socket.SOL_SOCKET, socket.SO_PEERCRED, 12))
    return bool(user == os.geteuid())
