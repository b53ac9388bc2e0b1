"""What watching and recording add to the BS's path."""

import shutil
import tempfile
import time
from contextlib import closing
from pathlib import Path

import numpy as np
from msgspec import Struct

from transceiver.dsp.frontend.reciprocity import Correction
from transceiver.experiments.bench.paths import SETTLING_FRAMES, TimedLink, time_frames
from transceiver.recording.journal import files_of
from transceiver.runtime.options import RunOptions
from transceiver.runtime.viewer import Viewer
from transceiver.settings.phy_config import phy_config
from transceiver.settings.schema import Settings

# The recording has to fit in the temporary folder.
_MOST_SAMPLES = 30_000_000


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
    frames = min(frames, max(_MOST_SAMPLES // phy_config(settings).frame_samples, 8))
    with tempfile.TemporaryDirectory(prefix="afdm-") as folder, closing(Viewer("bs", settings, 0)) as viewer:
        plain, others_s = TimedLink(settings, frames, correction), time.process_time() - time.thread_time()
        watched = TimedLink(settings, frames, correction, options=RunOptions(view=viewer.address, record=folder))
        with closing(watched.link.bs):
            if files_of(Path(folder), "bs")[0].exists():
                # Where open files can lose their names, a kill then leaves nothing behind.
                shutil.rmtree(folder, ignore_errors=True)
            time_frames(frames, plain, watched)
        others_s = time.process_time() - time.thread_time() - others_s
    plain_s, watched_s = (np.array(link.watches["bs"].seconds) for link in (plain, watched))
    # The scheduler can hold up either link for milliseconds, so the extremes of the differences are left out.
    added_s = np.sort(watched_s - plain_s)[frames // 50 : frames - frames // 50].mean()
    return ViewAndRecordCost(
        float(added_s / plain_s.mean()), float(others_s / (SETTLING_FRAMES + frames) / plain_s.mean())
    )
