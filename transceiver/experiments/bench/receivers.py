"""The UE's receiver, beside the conventional one that precoding lets it do without."""

from msgspec import Struct

from transceiver.experiments.bench.paths import TimedLink, time_frames
from transceiver.experiments.bench.timing import Times
from transceiver.link.policy import CONVENTIONAL_STAGE
from transceiver.phy.downlink_receiver import UE_STAGE
from transceiver.runtime.simulation import correction_for
from transceiver.settings.load import changed
from transceiver.settings.schema import Settings


class ReceiverCosts(Struct, frozen=True):
    """Each from the oversampled stream of a frame's downlink. The conventional one has sync, SBL, tracker and detector.

    Attributes:
        ratio: its median time over the UE's.
        ratio_per_bit: the same for each data bit, since pilots take much of its downlink.
    """

    ue_us: Times
    conventional_us: Times
    ratio: float
    ratio_per_bit: float


def compare_receivers(settings: Settings, frames: int) -> ReceiverCosts | None:
    """Two links of one antenna take turns on the same channels. None if one of them receives nothing."""
    alone = {"radio.antennas": 1, "link.users": 1, "radio.calibration": None, "link.predictor": "tracker"}
    alone |= {
        "channel.correlation": "low",
        **dict.fromkeys(f"channel.user_{each}" for each in ("loss", "speed", "delay")),
    }
    each = [changed(settings, alone | {"link.precoder": name}) for name in ("mmse", "mmse-receiver")]
    correction = correction_for(each[0])
    time_frames(frames, *(links := [TimedLink(own, frames, correction) for own in each]))
    watches = [link.watches[stage] for link, stage in zip(links, (UE_STAGE, CONVENTIONAL_STAGE), strict=True)]
    if not all(watch.seconds and watch.times().p50 for watch in watches):
        return None
    ours, theirs = (watch.times() for watch in watches)
    our_bits, their_bits = (link.link.config.downlink.bits for link in links)
    return ReceiverCosts(ours, theirs, theirs.p50 / ours.p50, theirs.p50 / ours.p50 * our_bits / their_bits)
