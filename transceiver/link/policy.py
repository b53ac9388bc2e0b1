"""What the BS does in a frame is a `Scheme`, and a `Policy` chooses one for each frame."""

from contextlib import nullcontext
from dataclasses import dataclass, field
from typing import Any, Protocol

from transceiver.dsp.arrays import Array
from transceiver.dsp.frontend.reciprocity import Correction
from transceiver.link.conventional import ConventionalReceiver
from transceiver.link.noise_ratio import NoiseRatio
from transceiver.metrics.records import Observer
from transceiver.phy.bursts import Decoded, Precoded
from transceiver.phy.config import PhyConfig, StageTimer
from transceiver.phy.downlink_transmitter import DownlinkTransmitter
from transceiver.phy.schedule import Schedule
from transceiver.phy.uplink_receiver import ChannelState, UplinkReceiver


class ReceiveStages(Protocol):
    """See `UplinkReceiver`."""

    def estimate(self, symbols: Array) -> Any: ...
    def track(self, snapshots: Any, time: float | None) -> ChannelState: ...
    def equalise(self, state: ChannelState, symbols: Array) -> Decoded: ...


class TransmitStages(Protocol):
    """See `DownlinkTransmitter`."""

    def map(self, frame: int, bits: Array) -> Array: ...
    def precode(self, state: ChannelState, values: Array, gap: float, noise_ratio: float) -> Precoded: ...


class Passthrough:
    """`TransmitStages` that change nothing, for a scheme without a downlink of its own."""

    def map(self, frame: int, bits: Array) -> Array:
        return bits

    def precode(self, state: ChannelState, values: Array, gap: float, noise_ratio: float) -> Precoded:
        return Precoded(values)


@dataclass(frozen=True)
class Scheme:
    """A frame's slots, and the stages that handle them. A conventional downlink has a receiver at the BS."""

    schedule: Schedule
    receiver: ReceiveStages
    transmitter: TransmitStages = field(default_factory=Passthrough)
    noise_ratio: NoiseRatio = field(default_factory=NoiseRatio)
    conventional: ConventionalReceiver | None = None


def make_scheme(
    config: PhyConfig,
    correction: Correction | None = None,
    timer: StageTimer = nullcontext,
    transmitter: TransmitStages | None = None,
) -> Scheme:
    """The one that `config` names, with its own precoder unless a `transmitter` is given."""
    return Scheme(
        config.schedule,
        UplinkReceiver(config, config.uplink, timer),
        transmitter or DownlinkTransmitter(config, correction),
        NoiseRatio(),
        ConventionalReceiver(config) if config.traits.conventional else None,
    )


class Policy(Observer):
    """The first of `schemes` in every frame. Calibration, replay and sweeps on radios have policies of their own.

    Attributes:
        finished: set it to plan no frame after the present one.
        tolerant: whether the run goes on through a bad stretch, once the link is up.
    """

    finished = tolerant = False

    def __init__(self, *schemes: Scheme) -> None:
        self.schemes = schemes

    def scheme(self, frame: int, planned: bool) -> Scheme:
        """It is asked once for each frame, before the frame runs."""
        return self.schemes[0]
