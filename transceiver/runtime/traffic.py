"""Real data in a run: what the two ends agree to carry, and the files and sockets for it."""

from contextlib import ExitStack
from pathlib import Path

from transceiver.link.control.messages import Cargo
from transceiver.metrics.result import Diagnosis
from transceiver.phy.config import Plan
from transceiver.radio.base import Role
from transceiver.runtime.options import RunOptions
from transceiver.settings.schema import Settings
from transceiver.support.errors import InputError, LinkError
from transceiver.traffic.bridge import Bridge
from transceiver.traffic.endpoint import Endpoint
from transceiver.traffic.transfer import FileReceiver, FileSender

# Datagrams that would have to wait longer than this are dropped.
_BACKLOG_S = 2.0


def cargo_of(settings: Settings, extras: RunOptions) -> Cargo:
    """What the BS offers. Raises InputError if the link cannot carry it."""
    if not (extras.send or extras.udp or settings.link.fec):
        return "test bits"
    plan = Plan(settings)
    if plan.conventional:
        raise InputError("with --precoder mmse-receiver the UE decides nothing, so it gets no data. Choose another.")
    plan.packing("downlink"), plan.packing("uplink")
    return "file" if extras.send else "packets"


def require_agreement(cargo: Cargo, extras: RunOptions) -> None:
    """Raise LinkError unless the UE was started for what the BS offers."""
    if (cargo == "file") != bool(extras.receive):
        raise LinkError("control", "a file needs --send FILE at the BS and --receive FILE at the UE. Give both.")
    if extras.udp and cargo == "test bits":
        raise LinkError("control", "only the UE bridges datagrams. Give the BS --udp-in or --udp-out too.")


def open_endpoint(stack: ExitStack, plan: Plan, end: Role, extras: RunOptions) -> Endpoint:
    """It is closed with `stack`. Raises LinkError if a file or a port cannot be had."""
    endpoint = plan.endpoint(end)
    stack.callback(endpoint.close)
    outgoing = endpoint.outgoing
    backlog = outgoing.slots * max(round(_BACKLOG_S / plan.airtime_s), 1)
    endpoint.bridge = Bridge(extras.udp_in, extras.udp_out, outgoing.room, backlog)
    if extras.send:
        endpoint.sender = FileSender(Path(extras.send), outgoing.room, endpoint.incoming.room)
    if extras.receive:
        endpoint.receiver = FileReceiver(Path(extras.receive), outgoing.room)
    return endpoint


def transfer_verdict(sender: FileSender, settings: Settings, out_of_frames: bool) -> Diagnosis | None:
    """Why the file will not arrive, if it will not."""
    if sender.whole or not (out_of_frames or sender.stalled > settings.run.patience):
        return None
    counts = sender.counts()
    so_far = f"{counts.acknowledged:,} of the file's {counts.size:,} bytes were acknowledged"
    if out_of_frames:
        return Diagnosis("output", f"only {so_far} in {settings.run.frames} frames. Raise --frames, or leave it out.")
    return Diagnosis(
        "output",
        f"{so_far}, and then none for {settings.run.patience} frames: too many packets have errors. "
        f"Raise the SNR{'' if settings.link.fec else ', add --fec'}, or lower --modulation.",
    )
