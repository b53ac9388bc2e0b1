"""What watching and recording add to the BS's path."""

import gc
import shutil
import tempfile
import time
from contextlib import closing
from pathlib import Path

import numpy as np
from msgspec import Struct

from transceiver.dsp.frontend.reciprocity import Correction
from transceiver.experiments.bench.paths import SETTLING_FRAMES
from transceiver.phy.config import Plan
from transceiver.recording.journal import files_of
from transceiver.runtime.options import RunOptions
from transceiver.runtime.process import frame_loop
from transceiver.runtime.simulation import InlineLink
from transceiver.runtime.viewer import Viewer
from transceiver.settings.load import changed
from transceiver.settings.schema import Settings
from transceiver.support.signals import check

# The recording has to fit in the temporary folder.
_MOST_SAMPLES = 30_000_000


class Watching(Struct, frozen=True):
    """Shares of the BS's time per frame without `--view --record`.

    Attributes:
        added: to the thread that runs the frames.
        background: the processor time of the threads that write the files and feed the view.
    """

    added: float
    background: float


def time_watching(settings: Settings, frames: int, correction: Correction | None) -> Watching:
    """Two links on the same channels take turns frame by frame, one of them watched and recorded.

    Raises OSError or LinkError if the temporary folder cannot take the recording.
    """
    frames = min(frames, max(_MOST_SAMPLES // Plan(settings).frame_samples, 8))
    settings = changed(settings, {"run.frames": frames + SETTLING_FRAMES})
    with tempfile.TemporaryDirectory(prefix="afdm-") as folder, closing(Viewer("bs", settings, 0)) as viewer:
        plain = InlineLink(settings, correction)
        watched = InlineLink(settings, correction, extras=RunOptions(view=viewer.address, record=folder))
        assert watched.instruments is not None
        seconds = np.zeros((SETTLING_FRAMES + frames, 2))
        with frame_loop(), closing(watched.instruments):
            others_s = time.process_time() - time.thread_time()
            for frame, row in enumerate(seconds):
                check()
                if frame == SETTLING_FRAMES - 1 and files_of(Path(folder), "bs")[0].exists():
                    # Where open files can lose their names, a kill then leaves nothing behind.
                    shutil.rmtree(folder, ignore_errors=True)
                for turn in (frame % 2, 1 - frame % 2):
                    link = (plain, watched)[turn]
                    link.radios["bs"].air_s, began = 0.0, time.perf_counter()
                    link.step_bs()
                    row[turn] = time.perf_counter() - began - link.radios["bs"].air_s
                    link.step_ue()
                gc.collect(0)
        others_s = time.process_time() - time.thread_time() - others_s
    plain_s, watched_s = seconds[SETTLING_FRAMES:].T
    # The scheduler can hold up either link for milliseconds, so the extremes of the differences are left out.
    added_s = np.sort(watched_s - plain_s)[frames // 50 : frames - frames // 50].mean()
    return Watching(float(added_s / plain_s.mean()), float(others_s / len(seconds) / plain_s.mean()))
