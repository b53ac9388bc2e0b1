"""What the BS does in a frame is a `Scheme`, and a `Policy` chooses one for each frame."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import nullcontext
from typing import Any, NamedTuple, Protocol

from transceiver.dsp.arrays import Array
from transceiver.dsp.frontend.reciprocity import Correction
from transceiver.link.noise_ratio import NoiseRatio
from transceiver.link.stream_reader import downlink_silence, returned_baseband
from transceiver.metrics.records import Observer, ReturnedSamples, SlotRecord
from transceiver.phy.bursts import Decoded, Precoded, joined
from transceiver.phy.config import PhyConfig, StageTimer
from transceiver.phy.downlink_transmitter import Addressee, DownlinkTransmitter
from transceiver.phy.parameters import WaveformSettings
from transceiver.phy.schedule import Schedule, Slot
from transceiver.phy.sync import uplink_sync
from transceiver.phy.uplink_receiver import ChannelState, TrackedBurst, UplinkReceiver
from transceiver.radio.base import Radio, RadioInfo

CONVENTIONAL_STAGE = "Conventional receiver"


class ConventionalReceiver:
    """Receives a conventional downlink at the BS, from the samples that the UE returns.

    The UE has no estimator or equaliser. This is what one would do there: the uplink's own receiver.
    """

    def __init__(self, config: PhyConfig, timer: StageTimer = nullcontext) -> None:
        self._config, self._timer, self._sync = config, timer, uplink_sync(config, config.downlink)
        self._receiver = UplinkReceiver(config, config.downlink)

    def receive(self, record: SlotRecord, returned: ReturnedSamples) -> None:
        """Note whether any of the frame's slots is found, and what they decode to."""
        config, baseband = self._config, returned_baseband(self._config, returned)
        if baseband:
            noise = downlink_silence(config, baseband, returned.position).noise
            starts = (slot.start - config.downlink.start for slot in config.schedule.of_kind("downlink"))
            bursts = (self._sync.measure(baseband, returned.position + at * baseband.spacing, noise) for at in starts)
            with self._timer(CONVENTIONAL_STAGE):
                record.signals.decoded = joined([burst and self._decode(burst.symbols) for burst in bursts])
        record.found = bool(baseband and record.signals.decoded)

    def _decode(self, symbols: Array) -> Decoded:
        states = self._receiver.track(self._receiver.estimate(symbols), None)
        return self._receiver.equalise([TrackedBurst(states, symbols)])


class ReceiveStages(Protocol):
    """See `UplinkReceiver`."""

    def estimate(self, symbols: Array) -> Sequence[Any]: ...
    def track(self, snapshots: Sequence[Any], time: float | None, window: int) -> Sequence[ChannelState]: ...
    def predict(self, states: Sequence[ChannelState], gap: float) -> Sequence[ChannelState]: ...
    def learn(self) -> bool: ...
    def learn_in_steps(self) -> Iterator[None]: ...
    def equalise(self, bursts: Sequence[TrackedBurst]) -> Decoded: ...


class TransmitStages(Protocol):
    """See `DownlinkTransmitter`."""

    def map(self, user: int, frame: int, bits: Array) -> Array: ...
    def precode(self, users: Sequence[Addressee], factors: Array | None) -> Precoded: ...


class UserStages(NamedTuple):
    """One user's slots, and the stages that are its own. A conventional downlink has a receiver at the BS."""

    schedule: Schedule
    receiver: ReceiveStages
    noise_ratio: NoiseRatio
    conventional: ConventionalReceiver | None = None


class Scheme(NamedTuple):
    """Each user's stages, and the transmitter that serves them all."""

    users: Sequence[UserStages]
    transmitter: TransmitStages

    def with_slots(self, change: Callable[[Schedule], Iterable[Slot]]) -> "Scheme":
        """With the slots that `change` makes of each user's schedule."""
        users = [each._replace(schedule=each.schedule.with_slots(*change(each.schedule))) for each in self.users]
        return self._replace(users=users)


def make_scheme(config: PhyConfig, correction: Correction | None = None, timer: StageTimer = nullcontext) -> Scheme:
    conventional = ConventionalReceiver(config, timer) if config.traits.conventional else None
    users = [
        UserStages(own.schedule, UplinkReceiver(own, own.uplink, timer), NoiseRatio(), conventional)
        for own in config.per_user
    ]
    return Scheme(users, DownlinkTransmitter(config, correction, in_parts=True))


class Policy(Observer):
    """The first of `schemes` in every frame. Calibration, replay and sweeps on radios have policies of their own.

    Attributes:
        notes: for the result.
        finished: set it to plan no frame after the present one.
        steady: whether every frame has the scheme and the gains of the run's settings.
        tolerant: whether the run goes on through a bad stretch, once the link is up.
        waveforms: if the downlink's alternates, each of them. See `Start`.
    """

    finished = tolerant = False
    steady = True
    waveforms: tuple[WaveformSettings, ...] = ()

    def __init__(self, *schemes: Scheme) -> None:
        self.schemes, self.notes = schemes, list[str]()

    def begin(self, radio: Radio) -> None:
        """The frames are about to begin on this radio."""

    def conclude(self, radios: dict[str, RadioInfo]) -> None:
        """All planned frames have run, and the radios are idle. Raises LinkError to fail the run."""

    def wants(self, frame: int) -> bool:
        """Whether the frame may be one of the planned ones."""
        return True

    def scheme(self, frame: int, planned: bool) -> Scheme:
        """It is asked once for each frame, before the frame runs."""
        return self.schemes[0]
