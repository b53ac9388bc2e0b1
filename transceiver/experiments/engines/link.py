"""A batch of frames on the whole link, with the emulator in the same process."""

from transceiver.emulator.noise import generator
from transceiver.experiments.progress import counted_slot
from transceiver.link.policy import Policy, make_scheme
from transceiver.metrics.records import FrameRecord, SlotRecord
from transceiver.runtime.simulation import Simulation, correction_for
from transceiver.settings.load import changed
from transceiver.settings.phy_config import phy_config
from transceiver.settings.schema import Settings


class _KeepingRecords(Policy):
    tolerant = True

    def __init__(self, settings: Settings) -> None:
        self.correction, self._direction = correction_for(settings), settings.experiment.direction
        super().__init__(make_scheme(phy_config(settings), self.correction))
        self.slots: list[SlotRecord] = []

    def on_closed(self, record: FrameRecord) -> None:
        if record.planned:
            self.slots.append(counted_slot(record, self._direction))


def run_link(settings: Settings, frames: range) -> tuple[list[SlotRecord], str | None]:
    """One run of the link, seeded by the settings' seed and the first frame. With no link, all are lost, and why."""
    seed, policy = int(generator(settings.run.seed, "batch", frames.start).integers(2**62)), _KeepingRecords(settings)
    link = Simulation(changed(settings, {"run.seed": seed, "run.frames": len(frames)}), policy.correction, policy)
    diagnosis = link.run().diagnosis
    lost = [SlotRecord(frame, link.config.downlink) for frame in frames[len(policy.slots) :]]
    return policy.slots + lost, f"{diagnosis.stage}: {diagnosis.message}" if diagnosis else None
