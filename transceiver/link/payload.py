"""What the bursts carry, and the count of errors in what arrives. The expected bits are here, and nowhere else."""

from functools import lru_cache

import numpy as np
from msgspec.structs import replace

from transceiver.dsp.arrays import Array
from transceiver.dsp.mapping import count_errors
from transceiver.dsp.sequences import random_bits
from transceiver.metrics.records import BurstCounts, SlotRecord
from transceiver.phy.bursts import Decoded
from transceiver.phy.config import PhyConfig
from transceiver.phy.schedule import Slot
from transceiver.radio.base import Role
from transceiver.traffic.counts import Datagrams
from transceiver.traffic.endpoint import Endpoint
from transceiver.traffic.packets import PAYLOAD, Kind, Packet, Packing
from transceiver.traffic.reed_solomon import ReedSolomon


class Payload:
    """One end's bits, out and in."""

    @property
    def finished(self) -> bool:
        """Whether all that there was to send has arrived."""
        return False

    @property
    def datagrams(self) -> Datagrams | None:
        return None

    def bits(self, frame: int, slot: Slot, planned: bool = True) -> Array:
        """Those to send, (data symbols, bits in each). A user's data waits for the `planned` frames."""
        raise NotImplementedError

    def restart(self) -> None:
        """A UE begins, which knows nothing of what has been sent so far."""

    def score(self, record: SlotRecord) -> None:
        """Take what was decoded in the slot, if anything was, and note its counts."""
        if record.signals.decoded:
            counts, lost = self._count(record, record.signals.decoded), len(record.signals.decoded.lost)
            record.counts = replace(counts, lost_slots=lost) if counts and lost else counts

    def _count(self, record: SlotRecord, decoded: Decoded) -> BurstCounts | None:
        raise NotImplementedError


class SeededBits(Payload):
    """Test bits that both ends work out from the seed, the frame, the user, and the direction or else `label`."""

    def __init__(self, seed: int, label: str | None = None) -> None:
        self._seed, self._label = seed, label

    def bits(self, frame: int, slot: Slot, planned: bool = True) -> Array:
        return self._random(frame, slot, slot.bits).reshape(-1, slot.row_bits)

    def _random(self, frame: int, slot: Slot, count: int) -> Array:
        return random_bits(slot.label(f"{self._label or slot.kind}/{self._seed}/{frame}"), count)

    def _count(self, record: SlotRecord, decoded: Decoded) -> BurstCounts | None:
        sent = self.bits(record.frame, record.slot)
        received = decoded.bits.reshape(sent.shape)
        if decoded.lost:
            rows = _received_rows(record.slot, decoded)
            sent, received = sent[rows], received[rows]
        errors, clean_rows = count_errors(received, sent)
        return BurstCounts(errors, clean_rows * record.slot.row_bits, decoded.error_power)


class SeededPackets(SeededBits):
    """The link's Reed-Solomon packets, filled with such test bits. So errors can be counted after decoding too."""

    def __init__(self, seed: int, label: str | None = None) -> None:
        super().__init__(seed, label)
        # Compile now, so that no frame waits for it.
        (code := ReedSolomon(2)).decode(code.encode(np.zeros((1, 1), np.uint8)))

    def bits(self, frame: int, slot: Slot, planned: bool = True) -> Array:
        packing, packets = self._packets(frame, slot)
        return packing.pack(frame, packets).reshape(-1, slot.row_bits)

    def _count(self, record: SlotRecord, decoded: Decoded) -> BurstCounts:
        packing, packets = self._packets(record.frame, record.slot)
        messages, corrections, _ = packing.decode(record.frame, np.asarray(decoded.bits, np.uint8))
        wrong: Array = messages ^ packing.messages(packets)
        good = [max(count, 0) for count, row in zip(corrections, wrong, strict=True) if not row.any()]
        raw = decoded.bits != packing.pack(record.frame, packets).reshape(decoded.bits.shape)
        return BurstCounts(
            errors=int(np.count_nonzero(raw[_received_rows(record.slot, decoded)])),
            clean_bits=8 * packing.room * len(good),
            error_power=decoded.error_power,
            packets=len(good),
            corrected=sum(good),
            decoded_errors=int(np.unpackbits(wrong[:, PAYLOAD]).sum()),
        )

    def _packets(self, frame: int, slot: Slot) -> tuple[Packing, list[Packet]]:
        packing = _coded_packing(self._label or slot.kind, slot.bits)
        data = np.packbits(self._random(frame, slot, packing.payload_bits))
        return packing, [Packet(Kind.IDLE, 0, row.tobytes()) for row in data.reshape(-1, packing.room)]


@lru_cache(16)
def _coded_packing(direction: str, bits: int) -> Packing:
    return Packing(direction, bits, fec=True)


def seeded_payload(seed: int, fec: bool, label: str | None = None) -> SeededBits:
    """What a sweep sends."""
    return (SeededPackets if fec else SeededBits)(seed, label)


class RealData(Endpoint, Payload):
    """Packets, to and from the files and sockets that are attached to it."""

    def __init__(self, config: PhyConfig, fec: bool, end: Role) -> None:
        downlink, uplink = packings(config, fec)
        super().__init__(*((downlink, uplink) if end == "bs" else (uplink, downlink)))

    @property
    def finished(self) -> bool:
        return bool(self.sender and self.sender.whole)

    @property
    def datagrams(self) -> Datagrams | None:
        return self.bridge.counts if self.bridge else None

    def bits(self, frame: int, slot: Slot, planned: bool = True) -> Array:
        return self.fill(frame, planned).reshape(-1, slot.row_bits)

    def _count(self, record: SlotRecord, decoded: Decoded) -> BurstCounts:
        bits = decoded.bits
        if decoded.lost:
            # A lost slot becomes zeros behind the scrambler, so that its known bits count as neither right nor wrong.
            blank = self.incoming.scrambler(record.frame).reshape(bits.shape)
            bits = np.where(_received_rows(record.slot, decoded)[:, None], bits, blank)
        errors, packets, corrected, payload = self.take(record.frame, bits)
        return BurstCounts(errors, 8 * payload, decoded.error_power, packets, corrected)


def _received_rows(slot: Slot, decoded: Decoded) -> Array:
    received = np.ones((slot.count, len(decoded.bits) // slot.count), bool)
    received[list(decoded.lost)] = False
    return received.ravel()


def packings(config: PhyConfig, fec: bool) -> tuple[Packing, Packing]:
    """How packets fill the downlink and the uplink. Raises InputError if none fits."""
    downlink, uplink = (
        Packing(kind, config.schedule.pooled(kind).bits, fec, config.user) for kind in ("downlink", "uplink")
    )
    return downlink, uplink
