"""How packets fill the bits of one burst.

    packet   kind (1) │ sequence (4) │ length (1) │ payload and padding │ CRC-32 (4) │ parity

A burst holds a fixed number of packets of one size. Every 17th bit is in no packet and is known to the receiver, so
that the raw BER can be counted without knowing the payload.
"""

import struct
import zlib
from enum import IntEnum
from typing import NamedTuple

import numpy as np

from transceiver.dsp.arrays import Array
from transceiver.dsp.sequences import random_bits
from transceiver.support.errors import InputError
from transceiver.traffic.reed_solomon import LONGEST, ReedSolomon

# A prime, so that the known bits fall on every bit of a point and on every subcarrier in turn.
_KNOWN_EVERY = 17
_HEADER, _CRC = struct.Struct(">BIB"), struct.Struct(">I")
MIN_ROOM = 16
"""A packet's payload can be at least this long."""
PAYLOAD = slice(_HEADER.size, -_CRC.size)
"""Where the payload and its padding are in a packet without its parity."""


class Kind(IntEnum):
    IDLE = 0
    FILE = 1
    FILE_END = 2
    ACK = 3
    SEGMENTS = 4
    SEGMENTS_ACK = 5
    RELEASED_DATAGRAM = 8
    """Only in recordings of release 0.1.0. The three bits below this one are its flags."""


class Packet(NamedTuple):
    kind: int
    sequence: int = 0
    payload: bytes = b""


class Unpacked(NamedTuple):
    """The packets that passed their CRC, the errors among the known bits, and the bytes corrected in those packets."""

    packets: list[Packet]
    errors: int
    corrected: int


class Packing:
    """The bursts of one `direction` and `user`, which hold `bits` each. Raises InputError if no packet fits.

    Attributes:
        room: the most bytes of payload in one.
        known_bits, payload_bits: per burst.
        places: which of a burst's bits are the packets'.
        correctable: the most wrong bytes in a burst that the code can correct.
    """

    def __init__(self, direction: str, bits: int, fec: bool, user: int = 0) -> None:
        self._name, self._bits = f"{direction}/user {user}" if user else direction, bits
        self.known_bits = -(-bits // _KNOWN_EVERY)
        size = (bits - self.known_bits) // 8
        # Two where they fit, so that an acknowledgement does not take the whole uplink.
        self.packets_per_burst = max(-(-size // LONGEST), 1 + (size >= 128))
        self._length = size // self.packets_per_burst
        parity = 2 * max(self._length // 12, 1) * fec
        self._code = ReedSolomon(parity) if fec else None
        self.correctable = self.packets_per_burst * parity // 2
        self.room = self._length - parity - _HEADER.size - _CRC.size
        if self.room < MIN_ROOM:
            raise InputError(
                f"the {direction}'s {bits} bits a frame are too few for a packet. Raise frame.{direction}_symbols."
            )
        self.payload_bits = 8 * self.room * self.packets_per_burst
        self.places = np.flatnonzero(np.arange(bits) % _KNOWN_EVERY)[: 8 * self.packets_per_burst * self._length]

    def messages(self, packets: list[Packet]) -> Array:
        """A burst's packets as bytes without their parity, one in each row. Idle packets fill the rows left."""
        bodies = []
        for kind, sequence, payload in packets + [Packet(Kind.IDLE)] * (self.packets_per_burst - len(packets)):
            body = _HEADER.pack(kind, sequence, len(payload)) + payload.ljust(self.room, b"\0")
            bodies.append(body + _CRC.pack(zlib.crc32(body)))
        return np.frombuffer(b"".join(bodies), np.uint8).reshape(self.packets_per_burst, -1)

    def pack(self, frame: int, packets: list[Packet]) -> Array:
        """The burst's bits, (bits,)."""
        codewords = self.messages(packets)
        if self._code:
            # Interleaving spreads a bad symbol's errors over all codewords. Uncoded, they should hit only one packet.
            codewords = self._code.encode(codewords).T
        bits = self.scrambler(frame)
        bits[self.places] ^= np.unpackbits(codewords.ravel())
        return bits

    def decode(self, frame: int, decided: Array) -> tuple[Array, list[int], int]:
        """From the receiver's hard decisions: `messages`, the bytes corrected in each, and the wrong known bits.

        A message that has too many errors to correct is returned as it arrived, with a count of −1.
        """
        bits = decided.reshape(-1) ^ self.scrambler(frame)
        data, errors = np.packbits(bits[self.places]), int(np.count_nonzero(bits[::_KNOWN_EVERY]))
        if self._code:
            return *self._code.decode(data.reshape(-1, self.packets_per_burst).T), errors
        return data.reshape(self.packets_per_burst, -1), [0] * self.packets_per_burst, errors

    def unpack(self, frame: int, decided: Array) -> Unpacked:
        """From the receiver's hard decisions."""
        messages, counts, errors = self.decode(frame, decided)
        packets, corrected = [], 0
        for message, count in zip(messages, counts, strict=True):
            body = message[: -_CRC.size].tobytes()
            kind, sequence, length = _HEADER.unpack_from(body)
            if length <= self.room and _CRC.pack(zlib.crc32(body)) == message[-_CRC.size :].tobytes():
                packets.append(Packet(kind, sequence, body[_HEADER.size :][:length]))
                corrected += max(count, 0)
        return Unpacked(packets, errors, corrected)

    def scrambler(self, frame: int) -> Array:
        """It makes any payload look random to the precoder, and a retransmission differ from the first try.

        Each user has its own, so a UE that hears another's packets does not take them for its own.
        """
        return random_bits(f"scrambler/{self._name}/{frame}", self._bits)
