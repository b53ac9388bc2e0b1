"""A sweep on the whole link, in batches on the emulator."""

from itertools import chain

from transceiver.emulator.noise import generator
from transceiver.experiments.counts import Outcome, Scores, counted_slot, is_tested
from transceiver.experiments.warm_up import air_frames, is_counted, on_the_air
from transceiver.link.payload import SeededBits, seeded_payload
from transceiver.link.policy import Policy, make_scheme
from transceiver.metrics.counter import frames_are_correlated
from transceiver.metrics.diagnosis import is_unpredictable
from transceiver.metrics.records import FrameRecord, SlotRecord
from transceiver.phy.bursts import uplink_samples
from transceiver.phy.guard import no_fallback, plugin_failures_to
from transceiver.runtime.resolve import profile_of
from transceiver.runtime.simulation import Simulation, correction_for
from transceiver.settings.load import changed
from transceiver.settings.phy_config import phy_config
from transceiver.settings.schema import Settings
from transceiver.support.plugin_files import PluginError


class _KeepingRecords(Policy):
    tolerant = True

    def __init__(self, settings: Settings, payload: SeededBits) -> None:
        self.correction, self._direction = correction_for(settings), settings.experiment.direction
        self._settings, self._config = settings, phy_config(settings)
        super().__init__(make_scheme(self._config, self.correction))
        self.slots = [list[SlotRecord]() for _ in range(self._config.users)]
        self.unpredictable, self.started, self.scores, self.payload = set[int](), False, Scores(), payload

    def wants(self, frame: int) -> bool:
        return is_counted(self._settings, frame)

    def on_frame(self, record: FrameRecord) -> None:
        self.started |= record.uplink.prediction is not None
        if not record.planned:
            return
        config, prediction = self._config.per_user[record.user], record.uplink.prediction
        if self._direction == "uplink":
            sent = uplink_samples(config, self.payload.bits(record.frame, record.uplink.slot))
            self.scores.add_burst(sent, config.uplink, config.waveform.n)
            return
        if not record.user:
            self.scores.add_downlinks(record.downlinks, config.waveform.n)
        if prediction and is_tested(self._settings, frames_are_correlated(self._settings.channel)):
            self.scores.add_prediction(prediction.tested_error, prediction.tested_power)

    def on_closed(self, record: FrameRecord) -> None:
        if record.planned:
            self.slots[record.user].append(counted_slot(record, self._direction))
            if self._direction == "downlink" and is_unpredictable(self._config, record.uplink.prediction):
                self.unpredictable.add(record.frame)


def run_link_batch(settings: Settings, frames: range) -> Outcome:
    """One run of the link, seeded by the settings' seed and the first frame. With no link, all frames are lost.

    Raises PluginError if a plug-in cannot be constructed.
    """
    seed = int(generator(settings.run.seed, "batch", frames.start).integers(2**62))
    policy = _KeepingRecords(settings, seeded_payload(seed, settings.link.fec))
    link = Simulation(
        changed(on_the_air(settings), {"run.seed": seed, "run.frames": len(frames)}),
        policy.correction,
        policy,
        payload=policy.payload,
        # No seed changes a measured channel, so each batch has to go on where the one before it ended.
        first_frame=air_frames(settings, frames)[0] if profile_of(settings).measured else 0,
    )
    try:
        with plugin_failures_to(no_fallback):
            result = link.run()
    except PluginError as error:
        return Outcome([], failure=str(error), started=policy.started)
    lost = any(len(slots) < len(frames) for slots in policy.slots)
    for slots, own in zip(policy.slots, link.config.per_user, strict=True):
        slots += [SlotRecord(frame, own.downlink) for frame in frames[len(slots) :]]
    why = f"{result.diagnosis.stage}: {result.diagnosis.message}" if result.diagnosis else None
    trouble, diagnosis = (why, None) if lost else (None, why)
    by_frame = list(chain.from_iterable(zip(*policy.slots, strict=True)))
    return Outcome(by_frame, len(policy.unpredictable), trouble, diagnosis, tuple(result.notes), scores=policy.scores)
