"""Real data in a run: what the two ends agree to carry, and the files and sockets for it."""

from collections.abc import Mapping, Sequence
from contextlib import ExitStack, closing
from pathlib import Path

from transceiver.link.control.messages import PayloadKind
from transceiver.link.payload import Payload, RealData, packings, seeded_payload
from transceiver.metrics.result import Diagnosis
from transceiver.phy.config import PhyConfig
from transceiver.radio.base import Role
from transceiver.runtime.options import RunOptions, Traffic
from transceiver.settings.phy_config import phy_config
from transceiver.settings.schema import Settings
from transceiver.support.errors import InputError, LinkError
from transceiver.traffic.bridge import Bridge
from transceiver.traffic.counts import Data, summed_datagrams
from transceiver.traffic.transfer import FileReceiver, FileSender

_WARN_EXPIRED = 0.01
TEST_PAYLOADS = ("test bits", "test packets")


def payload_kind(settings: Settings, options: RunOptions) -> PayloadKind:
    """What the BS offers to every user. Raises InputError if the link cannot carry it."""
    if not (options.sends_files or options.udp or settings.link.fec):
        return "test bits"
    if (config := phy_config(settings)).traits.conventional:
        raise InputError("with --precoder mmse-receiver the UE decides nothing, so it gets no data. Choose another.")
    packings(config, settings.link.fec)
    return "file" if options.sends_files else "packets"


def require_agreement(kind: PayloadKind, traffic: Traffic) -> None:
    """Raise LinkError unless the UE was started for what the BS offers."""
    if (kind == "file") != bool(traffic.receive):
        raise LinkError("control", "a file needs --send FILE at the BS and --receive FILE at the UE. Give both.")
    if traffic.udp and kind in TEST_PAYLOADS:
        raise LinkError("control", "only the UE bridges datagrams. Give the BS --udp-in or --udp-out too.")


def open_payload(
    stack: ExitStack, settings: Settings, config: PhyConfig, end: Role, kind: PayloadKind, traffic: Traffic
) -> Payload:
    """That of `config`'s user. Its files and sockets are closed with `stack`. Raises LinkError if one cannot be had."""
    if kind in TEST_PAYLOADS:
        return seeded_payload(settings.run.seed, fec=kind == "test packets")
    data = stack.enter_context(closing(RealData(config, settings.link.fec, end)))
    outgoing = data.outgoing
    data.bridge = Bridge(traffic.udp_in, traffic.udp_out, outgoing, data.incoming, config.airtime_s)
    if traffic.send:
        data.sender = FileSender(Path(traffic.send), outgoing.room, data.incoming.room)
    if traffic.receive:
        data.receiver = FileReceiver(Path(traffic.receive), outgoing.room)
    return data


def transfer_failure(
    payloads: Sequence[Payload], settings: Settings, out_of_frames: bool, away_s: Mapping[int, float]
) -> Diagnosis | None:
    """Why a file will not arrive, once none of the others can either. `away_s` has the users without a UE."""
    reasons = []
    for user, payload in enumerate(payloads):
        if isinstance(payload, RealData) and payload.sender and not payload.sender.whole:
            if (reason := _why_not(payload.sender, settings, out_of_frames, away_s.get(user))) is None:
                return None
            reasons.append(f"UE {user}: {reason}" if len(payloads) > 1 else reason)
    return Diagnosis("output", " ".join(reasons)) if reasons else None


def _why_not(sender: FileSender, settings: Settings, out_of_frames: bool, away_s: float | None) -> str | None:
    run = settings.run
    if not (out_of_frames or (sender.stalled > run.patience if away_s is None else away_s > run.wait)):
        return None
    counts = sender.counts()
    so_far = f"{counts.acknowledged:,} of the file's {counts.size:,} bytes were acknowledged"
    if away_s is not None:
        return f"only {so_far}, and the UE has been away for {away_s:.0f} s. Keep an `afdm ue --receive` running."
    if out_of_frames:
        return f"only {so_far} in {run.frames} frames. Give a higher --frames."
    return f"{so_far}, and then none for {run.patience} frames: too many packets have errors. {_remedy(settings)}"


def udp_notes(data: Data | None, settings: Settings) -> list[str]:
    """A warning if sending again has not been enough."""
    total = summed_datagrams(data.udp.values() if data else ())
    if total.expired <= _WARN_EXPIRED * (sent := total.taken - total.dropped):
        return []
    return [
        f"{total.expired} of {sent} datagrams were sent and never acknowledged. Unless frames were late or a UE was "
        f"away, too many packets have errors. {_remedy(settings)}"
    ]


def _remedy(settings: Settings) -> str:
    return f"Raise the SNR{'' if settings.link.fec else ', add --fec'}, or lower --modulation."
