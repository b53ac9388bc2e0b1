"""The connection between an emulated radio and an emulator on the same Linux host.

Messages go through a Unix socket, with no I/O thread in between, and their samples through shared memory. Neither has
a file, so nothing is left when a process is killed. The radio listens under a random name that it gives in its request
to open. An emulator that can reach that name, and belongs to the same user, connects and hands over the memory.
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

# Before each message: where its samples begin in the sender's half of the memory, and how many there are.
_HEADER = struct.Struct("=II")
_MAX_MESSAGE_BYTES = 1 << 18
# Only the pages that are used take up memory.
_MEMORY_BYTES = 2 * 8 * MAX_SAMPLES


class LocalConnection:
    """One end. Its calls raise BlockingIOError where they would wait too long, and EOFError once the other has gone."""

    def __init__(self, connected: socket.socket, memory: int, half: int) -> None:
        halves = np.frombuffer(mmap.mmap(memory, _MEMORY_BYTES), np.complex64).reshape(2, -1)
        self.socket, self._outgoing, self._incoming, self._used = connected, halves[half], halves[1 - half], 0
        self._buffer = memoryview(bytearray(_MAX_MESSAGE_BYTES))

    @classmethod
    def to_radio(cls, name: int) -> Self | None:
        """The emulator's end, which never waits. None if the radio is not here, or not ours."""
        if sys.platform != "linux" or not name:
            return None
        with contextlib.suppress(OSError), contextlib.ExitStack() as if_failed:
            connected = if_failed.enter_context(_new_socket())
            connected.connect(_address(name))
            if _is_ours(connected):
                with os.fdopen(os.memfd_create("afdm-samples"), "rb+") as memory:
                    memory.truncate(_MEMORY_BYTES)
                    connection = cls(connected, memory.fileno(), 0)
                    socket.send_fds(connected, [b"memory"], [memory.fileno()])
                if_failed.pop_all()
                return connection
        return None

    @property
    def room(self) -> int:
        """How many samples can be sent before `reuse_memory`."""
        return MAX_SAMPLES - self._used

    def reuse_memory(self) -> None:
        """Call it when the other end has taken all that was sent."""
        self._used = 0

    def set_waits(self, send_s: float, receive_s: float) -> None:
        """The system keeps these limits, which spares the extra call that Python's own would make."""
        self.socket.setblocking(True)
        for option, seconds in ((socket.SO_SNDTIMEO, send_s), (socket.SO_RCVTIMEO, receive_s)):
            limit = struct.pack("ll", *divmod(max(round(1e6 * seconds), 1), 10**6))
            self.socket.setsockopt(socket.SOL_SOCKET, option, limit)

    def send(self, message: bytes, samples: Array | None = None) -> None:
        at, count = self._used, 0 if samples is None else samples.size
        if samples is not None:
            self._outgoing[at : at + count], self._used = samples.ravel(), at + count
        try:
            self.socket.send(_HEADER.pack(at, count) + message, socket.MSG_NOSIGNAL)
        except ConnectionError:
            raise EOFError from None

    def receive(self) -> tuple[memoryview, Array]:
        """A message and its samples. Both are overwritten by later ones."""
        try:
            size = self.socket.recv_into(self._buffer)
        except ConnectionResetError:
            # The other end left messages unread. That is reported once, ahead of those that it had sent.
            return self.receive()
        if size < _HEADER.size:
            raise EOFError
        at, count = _HEADER.unpack_from(self._buffer)
        return self._buffer[_HEADER.size : size], self._incoming[at : at + count]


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
                    for memory in socket.recv_fds(connected, 16, 1)[1] if _is_ours(connected) else ():
                        with os.fdopen(memory, "rb+"):
                            connection = LocalConnection(connected.dup(), memory, 1)
        return connection

    def close(self) -> None:
        if self._listener:
            self._listener.close()


def _new_socket() -> socket.socket:
    new = socket.socket(socket.AF_UNIX, socket.SOCK_SEQPACKET)
    new.setblocking(False)
    return new


def _address(name: int) -> str:
    """In Linux's abstract namespace."""
    return f"\0afdm-radio-{name:x}"


def _is_ours(connected: socket.socket) -> bool:
    _, user, _ = struct.unpack("iII", connected.getsockopt(socket.SOL_SOCKET, socket.SO_PEERCRED, 12))
    return bool(user == os.geteuid())
