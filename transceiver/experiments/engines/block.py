"""The block model: the BS's own loop, with arrays in place of the radios, the air and the UE's timing."""

from collections.abc import Callable, Hashable, Sequence
from functools import cached_property
from typing import Any, TypeVar

from transceiver.dsp.arrays import Array
from transceiver.dsp.channel import TapChannel
from transceiver.dsp.estimation.bounds import squared_error
from transceiver.emulator.noise import generator
from transceiver.experiments.campaign import counted_slot, signature
from transceiver.experiments.engines.true_channel import TrueChannel
from transceiver.link.base_station import BaseStation
from transceiver.link.control.messages import Tick, UeLink
from transceiver.link.loop import BsLoop, PlannedFrames
from transceiver.link.payload import SeededBits
from transceiver.link.policy import Policy, Scheme
from transceiver.link.sender import Sender
from transceiver.metrics.records import FrameRecord, Observer, Reception, Signals, SlotRecord, UeReport
from transceiver.phy.bursts import Decoded
from transceiver.phy.schedule import Slot
from transceiver.settings.phy_config import phy_config
from transceiver.settings.schema import Settings, snr_db

T = TypeVar("T")

# Settings that do not change the estimate, and those that do not change the channel either.
AFTER_ESTIMATE = ("link.precoder", "link.solver", "link.predict", "experiment.direction", "run.frames")
AFTER_CHANNEL = (
    *AFTER_ESTIMATE,
    *("channel.snr", "channel.uplink_snr", "link.modulation", "link.estimator", "link.omp_atoms", "link.history"),
    *("experiment.knowledge", "experiment.strongest_atoms", "experiment.truncation"),
)


class SharedWork:
    """What the points that run together have worked out for the present frame."""

    def __init__(self) -> None:
        self.begin(0)

    def begin(self, frame: int) -> None:
        self.frame, self._known = frame, dict[Hashable, Any]()

    def once(self, key: Hashable, make: Callable[[], T]) -> T:
        """`make()`, unless another point has made it under this key. The value must not be changed."""
        if key not in self._known:
            self._known[key] = make()
        return self._known[key]


class BlockModel(Sender, UeLink, Observer):
    """All that surrounds the BS at one point. Channel, bits and noise depend on the seed and the frame number alone.

    A subclass gives the BS its uplinks in `receive`, and hands what the UE decodes in `send` to `report`.

    Attributes:
        direction: that of the slot which is counted. A conventional downlink is received as an uplink is.
        error_times: at which the estimate is held against the true channel, in units of N samples.
        slots: the counted slot of each frame so far.
    """

    advance = 0
    scheme: Scheme
    bits: SeededBits
    estimate_key: Hashable
    error_times: Array | None

    def __init__(self, settings: Settings, work: SharedWork) -> None:
        self.settings, self.config, self.work = settings, phy_config(settings), work
        self.direction = "uplink" if self.config.traits.conventional else settings.experiment.direction
        self.noise_var = {
            way: 10 ** (-snr_db(settings.channel, way == "uplink") / 10) for way in ("uplink", "downlink")
        }
        self.perfect = settings.experiment.knowledge == "perfect"
        self.channel_key = signature(settings, *AFTER_CHANNEL)
        self.slots: list[SlotRecord] = []
        self.decoded: Decoded | None = None

    @cached_property
    def truth(self) -> TrueChannel:
        return TrueChannel(self.settings)

    def channel(self) -> TapChannel:
        return self.work.once(("channel", self.channel_key), lambda: self.truth.of_frame(self.work.frame))

    def uplink_channel(self) -> TapChannel:
        """That which the pilots meet."""
        return self.channel()

    def noisy(self, label: str, direction: str, clean: Array) -> Array:
        """`clean` with the present frame's noise of that `label`, at the SNR of `direction`."""
        seed, shape = self.settings.run.seed, clean.shape
        noise = self.work.once(
            (label, seed, shape),
            lambda: generator(seed, f"block/{label}", self.work.frame).normal(size=(*shape, 2)).view(complex)[..., 0],
        )
        return clean + noise * (self.noise_var[direction] / 2) ** 0.5

    def receive(self, frame: int, slot: Slot) -> Reception:
        raise NotImplementedError

    def exchange(self, tick: Tick) -> list[UeReport]:
        downlink = SlotRecord(tick.frame - 1, self.scheme.schedule.slots[-1], signals=Signals(decoded=self.decoded))
        self.bits.score(downlink)
        return [UeReport(downlink.frame, downlink=downlink.counts)]

    def on_frame(self, record: FrameRecord) -> None:
        slot, known, times = counted_slot(record, self.direction), record.uplink.signals.channel, self.error_times
        if known is not None and times is not None:
            key = "error", self.estimate_key
            slot.estimate_error = self.work.once(key, lambda: squared_error(known, self.uplink_channel(), times))
        self.slots.append(slot)


def run_block(models: Sequence[BlockModel], frames: range) -> list[list[SlotRecord]]:
    """Each model's counted slots. They take turns frame by frame, and must have one `SharedWork`."""
    loops = []
    for model in models:
        station, planned = BaseStation(model, model), PlannedFrames(len(frames), frames.start)
        loops.append(BsLoop(station, Policy(model.scheme), model.bits, model, planned, [model], frames.start))
    # One step more takes the last frame's report.
    for frame in range(frames.start, frames.stop + 1):
        models[0].work.begin(frame)
        for loop in loops:
            loop.step()
    return [model.slots for model in models]
