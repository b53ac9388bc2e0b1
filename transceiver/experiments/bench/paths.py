"""The whole of each end, frame by frame on one core, with the emulator's time taken out."""

import gc
import time
from collections import defaultdict, deque

from transceiver.dsp.frontend.reciprocity import Correction
from transceiver.experiments.bench.timing import Stopwatch
from transceiver.metrics.records import FrameRecord, Observer
from transceiver.phy.bursts import PrecodingProblem
from transceiver.runtime.options import NO_OPTIONS, RunOptions
from transceiver.runtime.process import frame_loop
from transceiver.runtime.simulation import Simulation
from transceiver.settings.load import changed
from transceiver.settings.schema import Settings
from transceiver.support import signals

SETTLING_FRAMES = 48


class TimedLink(Observer):
    """A simulated link, brought up and ready for `frames` more frames.

    Attributes:
        watches: a time per frame for each whole path, each stage, and the turnaround.
        problems: the precoder's last `kept`.
    """

    def __init__(
        self,
        settings: Settings,
        frames: int,
        correction: Correction | None = None,
        kept: int = 0,
        options: RunOptions = NO_OPTIONS,
    ) -> None:
        self.watches: dict[str, Stopwatch] = defaultdict(Stopwatch)
        self.problems: deque[PrecodingProblem] = deque(maxlen=kept)
        settings = changed(settings, {"run.frames": frames + SETTLING_FRAMES})
        self.link = Simulation(settings, correction, options=options, observers=[self], timer=self.watches.__getitem__)
        for _ in range(SETTLING_FRAMES):
            self.step()
        self.watches.clear()

    def step(self) -> None:
        """Time the next frame."""
        air_s = 0.0
        for role, step in (("bs", self.link.bs.loop.step), ("ue", self.link.step_ue)):
            radio = self.link.radios[role]
            radio.air_s, began = 0.0, time.perf_counter()
            step()
            self.watches[role].seconds.append(time.perf_counter() - began - radio.air_s)
            air_s += radio.air_s
        self.watches["emulator"].seconds.append(air_s)

    def on_frame(self, record: FrameRecord) -> None:
        if record.downlink.sent:
            self.watches["turnaround"].seconds.append(self.link.radios["bs"].turnaround_s)
        if record.planned and record.downlink.signals.problem:
            self.problems.append(record.downlink.signals.problem)


def time_frames(frames: int, *links: TimedLink) -> None:
    """Step the links in turn. None is always the first, since that one meets the coldest caches."""
    with frame_loop():
        for frame in range(frames):
            signals.check()
            for link in links[:: -1 if frame % 2 else 1]:
                link.step()
            gc.collect(0)
