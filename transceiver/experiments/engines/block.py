"""The block model: the BS's own loop, with arrays in place of the radios, the air and the UE's timing."""

from collections.abc import Callable, Hashable, Sequence
from functools import cached_property, partial
from typing import Any, TypeVar

import numpy as np

from transceiver.dsp.arrays import Array
from transceiver.dsp.channel import TapChannel
from transceiver.dsp.estimation.bounds import squared_error
from transceiver.emulator.noise import generator
from transceiver.experiments.campaign import signature
from transceiver.experiments.counts import Outcome, Scores, counted_slot
from transceiver.experiments.engines.true_channel import TrueChannel
from transceiver.experiments.warm_up import air_frames, is_counted, on_the_air
from transceiver.link.base_station import BaseStation
from transceiver.link.control.messages import Tick, UeLink
from transceiver.link.loop import BsLoop, PlannedFrames
from transceiver.link.payload import SeededBits
from transceiver.link.policy import Policy, Scheme
from transceiver.link.sender import Sender
from transceiver.metrics.diagnosis import is_unpredictable
from transceiver.metrics.records import FrameRecord, Observer, Reception, SlotRecord, UeReport
from transceiver.phy.bursts import Decoded
from transceiver.phy.guard import no_fallback, plugin_failures_to
from transceiver.phy.schedule import Slot
from transceiver.settings.phy_config import phy_config
from transceiver.settings.schema import Settings, snr_db
from transceiver.support.plugin_files import PluginError

T = TypeVar("T")

# Settings that do not change the estimate, and those that do not change the channel either.
AFTER_ESTIMATE = ("link.precoder", "link.solver", "link.predict", "experiment.direction", "run.frames")
AFTER_CHANNEL = (
    *AFTER_ESTIMATE,
    *("channel.snr", "channel.uplink_snr", "link.modulation", "link.estimator", "link.omp_atoms", "link.history"),
    *("link.detector", "experiment.knowledge", "experiment.strongest_atoms", "experiment.truncation"),
)


class SharedWork:
    """What the points that run together have worked out for the present frame."""

    def __init__(self) -> None:
        self._stages = dict[Hashable, Any]()
        self.begin(0)

    def stage(self, key: Hashable, make: Callable[[], T]) -> T:
        """One `make()` for all frames and all points with this key, so that its state outlasts any one of them."""
        if key not in self._stages:
            self._stages[key] = make()
        return self._stages[key]

    def begin(self, frame: int) -> None:
        self.frame, self._known = frame, dict[Hashable, Any]()

    def once(self, key: Hashable, make: Callable[[], T]) -> T:
        """`make()`, unless another point has made it under this key. The value must not be changed.

        If a plug-in fails in it, it fails for every point that asks.
        """
        if key not in self._known:
            try:
                self._known[key] = make()
            except PluginError as error:
                self._known[key] = error
        if isinstance(known := self._known[key], PluginError):
            raise known
        return known


class BlockModel(Sender, Observer):
    """All that surrounds the BS at one point. Channel, bits and noise depend on the seed and the frame number alone.

    A subclass gives the BS its uplinks in `receive`, and in `send` leaves what each UE decodes in `decoded`.
    Reciprocity is ideal: an antenna's downlink is its uplink.

    Attributes:
        direction: that of the slot which is counted. A conventional downlink is received as an uplink is.
        receivers: how many antennas hear the pilots. Those of a conventional downlink go from one to one.
        error_times: at which the estimate is held against the true channel, in units of N samples.
        slots: the counted slot of each frame and user so far.
        unpredictable: the frames in which the BS expected some user's prediction to be too poor.
    """

    advance = 0
    scheme: Scheme
    bits: SeededBits
    estimate_key: Hashable
    error_times: Array | None

    def __init__(self, settings: Settings, work: SharedWork) -> None:
        self.settings, self.config, self.work = settings, phy_config(settings), work
        self.direction = "uplink" if self.config.traits.conventional else settings.experiment.direction
        self.conventional = self.config.traits.conventional and settings.experiment.direction == "downlink"
        self.receivers = 1 if self.conventional else self.config.antennas
        self.noise_var = {
            way: 10 ** (-snr_db(settings.channel, way == "uplink") / 10) for way in ("uplink", "downlink")
        }
        self.perfect = settings.experiment.knowledge == "perfect"
        self.channel_key = signature(settings, *AFTER_CHANNEL)
        self.slots, self.scores = list[SlotRecord](), Scores()
        self.unpredictable, self.decoded = set[int](), dict[int, Decoded | None]()

    @cached_property
    def truth(self) -> TrueChannel:
        return TrueChannel(on_the_air(self.settings))

    def channels(self, user: int) -> list[TapChannel]:
        """At each antenna."""
        return self.work.once(("channel", self.channel_key, user), lambda: self.truth.of_frame(self.work.frame, user))

    def pilot_channels(self, user: int) -> list[TapChannel]:
        """Those which the pilots meet."""
        return self.channels(user)[: self.receivers]

    def known_channels(self, user: int) -> list[TapChannel]:
        """Perfect CSI: the taps that the pilots meet, as far as they fit the prefix and so a channel matrix."""
        channels, waveform = self.pilot_channels(user), self.config.waveform
        first, last = max(channels[0].first, 0), min(channels[0].last, waveform.prefix, waveform.n - 1)
        return [channel.window(first, last + 1 - first) for channel in channels]

    def noisy(self, label: str, direction: str, clean: Array) -> Array:
        """`clean` with the present frame's noise of that `label`, at the SNR of `direction`."""
        seed, shape = self.settings.run.seed, clean.shape
        noise = self.work.once(
            (label, seed, shape),
            lambda: generator(seed, f"block/{label}", self.work.frame).normal(size=(*shape, 2)).view(complex)[..., 0],
        )
        return clean + noise * (self.noise_var[direction] / 2) ** 0.5

    def receive(self, frame: int, slot: Slot, steady: bool) -> Reception:
        raise NotImplementedError

    def on_frame(self, record: FrameRecord) -> None:
        if not record.planned:
            return
        slot, known, times = counted_slot(record, self.direction), record.uplink.signals.channels, self.error_times
        if known and times is not None:
            key = "error", self.estimate_key, record.user
            slot.estimate_error = self.work.once(key, lambda: self._squared_error(record.user, known, times))
        if self.direction == "downlink" and is_unpredictable(self.config, record.uplink.prediction):
            self.unpredictable.add(record.frame)
        self.slots.append(slot)
        self.score(record)

    def score(self, record: FrameRecord) -> None:
        """Add a counted frame of one user to `scores`."""
        raise NotImplementedError

    def _squared_error(self, user: int, known: Sequence[TapChannel], times: Array) -> tuple[float, float]:
        """The mean over the antennas. It includes the taps before the estimator's window."""
        truth = self.pilot_channels(user)
        early = max(-truth[0].first, 0)
        pairs = ([each._replace(first=each.first + early) for each in pair] for pair in zip(known, truth, strict=True))
        error, power = np.mean([squared_error(estimate, true, times) for estimate, true in pairs], axis=0).tolist()
        return error, power


class _IdealUe(UeLink):
    """Reports what one user decoded in the frame before, with no lag."""

    def __init__(self, model: BlockModel, user: int) -> None:
        schedule = model.scheme.users[user].schedule
        self._model, self._slot = model, schedule.pooled(schedule.slots[-1].kind)

    def exchange(self, tick: Tick) -> list[UeReport]:
        downlink = SlotRecord(tick.frame - 1, self._slot)
        downlink.signals.decoded = self._model.decoded.get(self._slot.user)
        self._model.bits.score(downlink)
        return [UeReport(downlink.frame, downlink=downlink.counts)]


def run_block(models: Sequence[BlockModel], work: SharedWork, frames: range) -> list[Outcome]:
    """The models take turns frame by frame, and must all share `work`. One whose plug-in fails drops out."""
    loops, failures = {}, dict[BlockModel, str]()
    # Points that share work have the same draws.
    start, frames, count = *(air_frames(models[0].settings, frames) if models else (0, frames)), len(frames)
    for model in models:
        planned = PlannedFrames(count, frames.start, partial(is_counted, model.settings))
        loops[model] = BsLoop(
            BaseStation(model.config, [model] * model.config.users, model),
            Policy(model.scheme),
            [model.bits] * model.config.users,
            [_IdealUe(model, user) for user in range(model.config.users)],
            planned,
            [model],
            start,
        )
    with plugin_failures_to(no_fallback):
        # One step more takes the last frame's report.
        for frame in range(start, frames.stop + 1):
            work.begin(frame)
            for model in (model for model in models if model not in failures):
                try:
                    loops[model].step()
                except PluginError as error:
                    failures[model] = str(error)
    return [
        Outcome(it.slots, len(it.unpredictable), failure=failures.get(it), started=bool(it.slots), scores=it.scores)
        for it in models
    ]
