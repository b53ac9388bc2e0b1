"""File transfer. The file's packets are numbered from 0, and one more holds the start of its SHA-256."""

import hashlib
import os
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from transceiver.support.atomic_file import replace_file, spool_file
from transceiver.support.errors import LinkError
from transceiver.support.files import writing
from transceiver.traffic.arq import ReceiveWindow, SendWindow
from transceiver.traffic.counts import Transfer
from transceiver.traffic.packets import MIN_ROOM, Kind, Packet

_AGAIN = "Then send it again."


@contextmanager
def _reading(path: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise LinkError("output", f"cannot read {path}: {error.strerror}. Check the disk, and send it again.") from None


class FileSender:
    """Holds only the packets in flight. `room` is a packet's payload, and `ack_room` an acknowledgement's.

    Attributes:
        stalled: how many bursts it has filled since anything was last acknowledged.
    """

    def __init__(self, path: Path, room: int, ack_room: int) -> None:
        self._path, self._room, self._ack_room = path, room, ack_room
        with _reading(path):
            self._file = path.open("rb")
        self._retransmitted = 0
        self.rewind()

    def rewind(self) -> None:
        """Send from the start, to a receiver that has nothing yet."""
        with _reading(self._path):
            self._file.seek(0)
        self._size, self._digest = os.fstat(self._file.fileno()).st_size, hashlib.sha256()
        self._window, self._read_all = SendWindow(self._read, self._ack_room), False
        self._acknowledged = self.stalled = 0

    @property
    def whole(self) -> bool:
        """Whether the receiver has acknowledged that the file is saved."""
        return self._read_all and self._window.is_empty

    def counts(self) -> Transfer:
        return Transfer(self._size, self._acknowledged, self._retransmitted, self.whole)

    def packets(self, frame: int, count: int) -> list[Packet]:
        """At most `count`: those known to be lost, then new ones, and with neither those that have waited longest."""
        self.stalled += 1
        packets, repeats = self._window.packets(frame, count)
        self._retransmitted += repeats
        return packets

    def take(self, frame: int, ack: Packet) -> None:
        """An acknowledgement that came in this frame."""
        for packet in self._window.take(frame, ack):
            self._acknowledged += len(packet.payload) * (packet.kind == Kind.FILE)
            self.stalled = 0

    def close(self) -> None:
        self._file.close()

    def _read(self) -> tuple[Kind, bytes] | None:
        if self._read_all:
            return None
        with _reading(self._path):
            chunk = self._file.read(self._room)
        self._digest.update(chunk)
        self._read_all = not chunk
        return (Kind.FILE, chunk) if chunk else (Kind.FILE_END, self._digest.digest()[:MIN_ROOM])


class FileReceiver:
    """Gives the file the name `path` once it is whole. With no path it only counts."""

    def __init__(self, path: Path | None, ack_room: int) -> None:
        self._path, self._window = path or Path(), ReceiveWindow(ack_room)
        with writing(self._path):
            self._spool = spool_file(path) if path else None
        self._digest, self._ended = hashlib.sha256(), False

    def take(self, packet: Packet) -> int:
        """Return how many of the file's bytes are new. Raises LinkError if it cannot be written, or is not whole."""
        if self._ended or not self._window.add(packet):
            return 0
        for ready in self._window.in_order():
            if not self._ended:
                with writing(self._path, _AGAIN):
                    self._store(ready)
        return len(packet.payload) * (packet.kind == Kind.FILE)

    def ack(self) -> Packet:
        """What has arrived so far."""
        return self._window.ack(Kind.ACK)

    def close(self) -> None:
        """Discard an incomplete file."""
        if self._spool:
            # Closing flushes it, which fails again on a full disk.
            with suppress(OSError):
                self._spool.close()

    def _store(self, packet: Packet) -> None:
        if packet.kind != Kind.FILE_END:
            self._digest.update(packet.payload)
            if self._spool:
                self._spool.write(packet.payload)
            return
        self._ended = True
        if packet.payload != self._digest.digest()[:MIN_ROOM]:
            raise LinkError("output", "the file's SHA-256 is not the sender's, so it was not kept. Send it again.")
        if self._spool:
            replace_file(self._path, self._spool)
