"""What a result says about real data. docs/results.md defines each field."""

from collections.abc import Iterable, Sequence

from msgspec import Struct
from msgspec.structs import astuple, replace


class Packets(Struct, frozen=True):
    packets: int
    packet_errors: int
    packet_error_rate: float | None
    corrected_bytes: int
    payload_bytes: int


class Transfer(Struct, frozen=True):
    size: int
    acknowledged: int
    retransmitted: int
    whole: bool


class Datagrams(Struct):
    taken: int = 0
    dropped: int = 0
    delivered: int = 0
    undeliverable: int = 0
    expired: int = 0
    retransmitted: int = 0
    senders: int = 0
    displaced: int = 0


class Data(Struct, frozen=True):
    downlink: Packets
    uplink: Packets
    file: Transfer | None = None
    udp: dict[str, Datagrams] = {}


def summed_datagrams(parts: Iterable[Datagrams | None]) -> Datagrams:
    return Datagrams(*map(sum, zip(*(astuple(part) for part in parts if part), strict=True)))


def pooled_traffic(packets: Data, users: Sequence[Data]) -> Data:
    """`packets` with the files and datagrams of all `users`. The files are whole if each is."""
    ends = dict.fromkeys(end for user in users for end in user.udp)
    udp = {end: summed_datagrams(user.udp.get(end) for user in users) for end in ends}
    if not (files := [user.file for user in users if user.file]):
        return replace(packets, udp=udp)
    sizes, acknowledged, retransmitted, whole = zip(*map(astuple, files), strict=True)
    return replace(packets, udp=udp, file=Transfer(sum(sizes), sum(acknowledged), sum(retransmitted), all(whole)))
