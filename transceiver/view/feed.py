"""What the ends and the command tell the view's process. Nobody ever waits for it."""

import contextlib
from typing import Literal

import msgspec
import zmq
from msgspec import Struct

from transceiver.metrics.result import Diagnosis, Result
from transceiver.radio.base import Role
from transceiver.settings.schema import Settings
from transceiver.support import sockets

MAX_BYTES = 4_000_000


class Status(Struct, frozen=True, tag=True):
    """From the command. `source` is what is expected until there is a result."""

    command: str
    state: Literal["starting", "running", "ended"]
    source: str
    settings: Settings
    result: Result | None = None
    trouble: Diagnosis | None = None


class EndUpdate(Struct, frozen=True, tag=True):
    """From one end, a few times a second. Arrays are complex64, and figures cover the frames since its last update.

    Attributes:
        samples: a stretch of the radio's stream.
        points: the UE's values before its decisions.
        taps: the estimator's snapshots, (pilots, width), from the delay `first_tap` on.
        figures: by the name of the series that each belongs to.
    """

    end: Role
    settings: Settings
    samples: bytes
    figures: dict[str, float | None]
    points: bytes = b""
    taps: bytes = b""
    first_tap: int = 0
    trouble: Diagnosis | None = None


decode = msgspec.msgpack.Decoder(Status | EndUpdate).decode


class Feed:
    """Sends to the view at `address`. What it has no room for is dropped."""

    def __init__(self, address: str) -> None:
        self._socket = sockets.open_socket(zmq.PUSH, MAX_BYTES)
        self._socket.setsockopt(zmq.SNDHWM, 8)
        sockets.connect(self._socket, address, "output", "--view")
        self._encode = msgspec.msgpack.Encoder(enc_hook=float).encode

    def send(self, message: Status | EndUpdate) -> None:
        """Send it without waiting."""
        with contextlib.suppress(zmq.Again):
            self._socket.send(self._encode(message), zmq.NOBLOCK)

    def close(self) -> None:
        """Let the socket go."""
        self._socket.close()
