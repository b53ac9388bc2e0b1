"""The whole of each end, frame by frame on one core, with the emulator's time taken out."""

import gc
import shutil
import tempfile
import time
from collections import defaultdict, deque
from contextlib import closing
from pathlib import Path

import numpy as np
from msgspec import Struct

from transceiver.dsp.frontend.reciprocity import Correction
from transceiver.experiments.bench.timing import Stopwatch
from transceiver.metrics.records import FrameRecord, Observer
from transceiver.phy.bursts import PrecodingProblem
from transceiver.recording.journal import files_of
from transceiver.runtime.options import NO_OPTIONS, RunOptions
from transceiver.runtime.process import frame_loop
from transceiver.runtime.simulation import Simulation
from transceiver.runtime.viewer import Viewer
from transceiver.settings.load import changed
from transceiver.settings.phy_config import phy_config
from transceiver.settings.schema import Settings
from transceiver.support import signals

SETTLING_FRAMES = 48
# The recording has to fit in the temporary folder.
_MAX_SAMPLES = 30_000_000


class TimedLink(Observer):
    """A simulated link, brought up over `settling` frames and ready for `frames` more frames.

    Attributes:
        watches: a time per frame for each whole path and each stage, and the turnaround of each downlink slot. A UE's
            are the mean of all UEs.
        steps: the frames that have run.
        problems: the precoder's last `kept`.
    """

    def __init__(
        self,
        settings: Settings,
        frames: int,
        correction: Correction | None = None,
        kept: int = 0,
        options: RunOptions = NO_OPTIONS,
        settling: int = SETTLING_FRAMES,
    ) -> None:
        self.watches: dict[str, Stopwatch] = defaultdict(Stopwatch)
        self._stages: dict[str, Stopwatch] = defaultdict(Stopwatch)
        self.problems: deque[PrecodingProblem] = deque(maxlen=kept)
        self.steps = 0
        settings = changed(settings, {"run.frames": frames + settling})
        self.link = Simulation(settings, correction, options=options, observers=[self], timer=self._stages.__getitem__)
        for _ in range(settling):
            self.step()
        # Their soundings take the downlink's place, so no frame that has them is timed.
        while self.link.bs.loop.station.calibrating and not self.link.bs.monitor.diagnosis(final=False):
            self.step()
        self.watches.clear()

    def step(self) -> None:
        bs, *ues = self.link.radios.values()
        bs.turnarounds_s, self.steps = [], self.steps + 1
        for role, radios, step in (("bs", [bs], self.link.bs.loop.step), ("ue", ues, self.link.step_ue)):
            for radio in radios:
                radio.air_s = 0.0
            began = time.perf_counter()
            step()
            own_s = time.perf_counter() - began - sum(radio.air_s for radio in radios)
            self.watches[role].seconds.append(own_s / len(radios))
        self.watches["emulator"].seconds.append(sum(radio.air_s for radio in (bs, *ues)))
        for name, stage in self._stages.items():
            self.watches[name].seconds.append(sum(stage.seconds) / (len(ues) if name.startswith("UE") else 1))
            stage.seconds.clear()

    def on_frame(self, record: FrameRecord) -> None:
        if record.user:
            return
        if sent := sum(each.sent for each in record.downlinks):
            # The frame's last write is the next beacon.
            self.watches["turnaround"].seconds += (self.link.radios["bs"].turnarounds_s or [])[:sent]
        problem = record.downlink.signals.problem
        if record.planned and problem and problem.channel.users == self.link.config.users:
            self.problems.append(problem)


def time_frames(frames: int, *links: TimedLink) -> None:
    """Step the links in turn. None is always the first, since that one meets the coldest caches."""
    with frame_loop():
        for frame in range(frames):
            signals.check()
            for link in links[:: -1 if frame % 2 else 1]:
                link.step()
            gc.collect(0)


class ViewAndRecordCost(Struct, frozen=True):
    """Shares of the BS's time per frame without `--view --record`.

    Attributes:
        added: to the thread that runs the frames.
        background: the processor time of the threads that write the files and feed the view.
    """

    added: float
    background: float


def time_watching(settings: Settings, frames: int, correction: Correction | None) -> ViewAndRecordCost:
    """Two links on the same channels take turns frame by frame, one of them watched and recorded.

    Raises OSError or LinkError if the temporary folder cannot take the recording.
    """
    frames = min(frames, max(_MAX_SAMPLES // (phy_config(settings).frame_samples * settings.radio.antennas), 8))
    with tempfile.TemporaryDirectory(prefix="afdm-") as folder, closing(Viewer("bs", settings, 0)) as viewer:
        plain, others_s = TimedLink(settings, frames, correction), time.process_time() - time.thread_time()
        watched = TimedLink(settings, frames, correction, options=RunOptions(view=viewer.address, record=folder))
        with closing(watched.link.bs.instruments):
            if files_of(Path(folder), "bs")[0].exists():
                # Where open files can lose their names, a kill then leaves nothing behind.
                shutil.rmtree(folder, ignore_errors=True)
            time_frames(frames, plain, watched)
        others_s = time.process_time() - time.thread_time() - others_s
    plain_s, watched_s = (np.array(link.watches["bs"].seconds) for link in (plain, watched))
    # The scheduler can hold up either link for milliseconds, so the extremes of the differences are left out.
    added_s = np.sort(watched_s - plain_s)[frames // 50 : frames - frames // 50].mean()
    return ViewAndRecordCost(float(added_s / plain_s.mean()), float(others_s / watched.steps / plain_s.mean()))
