"""Take a campaign from wherever it was to its end, saving as it goes."""

import time
from collections.abc import Callable
from contextlib import AbstractContextManager

from transceiver.experiments.campaign import Campaign
from transceiver.experiments.sweep.dispatch import run_batches
from transceiver.experiments.sweep.folder import Folder
from transceiver.experiments.sweep.workers import Workers
from transceiver.metrics.result import Result
from transceiver.support.errors import InputError, LinkError

_SAVE_S = 1.0


class CampaignRun:
    """`say` gets a line of progress now and then, and `previews` gives the files to keep current beside the counts."""

    def __init__(
        self,
        campaign: Campaign,
        folder: Folder,
        say: Callable[[str], None],
        previews: Callable[[], dict[str, bytes]] = dict,
    ) -> None:
        self._campaign, self._folder, self._say, self._previews = campaign, folder, say, previews
        self._progress = folder.state.points
        self._next_save = 0.0
        self._saved_frames = self._frames()
        self._first: tuple[float, int] | None = None

    def run(self, workers: AbstractContextManager[Workers]) -> None:
        """On the block model or the emulated link."""
        try:
            with workers as running:
                run_batches(self._campaign, self._progress, running, self._report)
        finally:
            self._save()

    def run_on_radios(self) -> None:
        """As the BS. Raises LinkError, or KeyboardInterrupt, if the run ends early."""
        from transceiver.experiments.engines.radio import gain_steps, run_radios

        state, earlier = self._folder.state, list(self._folder.state.runs)

        def keep(result: Result) -> None:
            if result.radios:
                if earlier and result.source != state.source:
                    raise InputError(f"the counts in {self._folder.path} are {state.source}. Choose another --out.")
                emulated = {"channel": result.settings.channel} if result.source == "emulated" else {}
                state.source = result.source
                state.runs = [*earlier, {"radios": result.radios, "notes": result.notes, **emulated}]
            self._report()

        try:
            if gain_steps(self._campaign, self._progress):
                self._say(f"Waiting for a UE on {self._campaign.points[0].settings.control.address}.")
                if diagnosis := run_radios(self._campaign, self._progress, keep).diagnosis:
                    raise (
                        KeyboardInterrupt
                        if diagnosis.stage == "interrupted"
                        else LinkError(diagnosis.stage, diagnosis.message)
                    )
            if gain_steps(self._campaign, self._progress):
                raise LinkError("control", "the run ended before the last gain. The same command goes on from here.")
            for point in self._progress.values():
                point.done = True
        finally:
            self._save()

    def _frames(self) -> int:
        return sum(point.frames for point in self._progress.values())

    def _save(self) -> None:
        self._folder.save(self._previews())

    def _report(self) -> None:
        began, frames = time.monotonic(), self._frames()
        if began < self._next_save or frames == self._saved_frames:
            return
        self._saved_frames = frames
        self._folder.begin_save(self._previews())
        unfinished = [point for point in self._progress.values() if not point.done]
        text = f"{len(self._progress) - len(unfinished)} of {len(self._progress)} points done, {frames:,} frames"
        # Timed from the first result, so that compiling does not count.
        if self._first is None:
            self._first = began, frames
        else:
            left = sum(point.frames_left(self._campaign.precision) for point in unfinished)
            text += f", about {_duration(left * (began - self._first[0]) / (frames - self._first[1]))} left"
        self._say(text)
        # A campaign of many points is slow to save, and must not spend its time on that.
        self._next_save = began + max(_SAVE_S, 30 * (time.monotonic() - began))


def _duration(seconds: float) -> str:
    if seconds < 100:
        return f"{seconds:.0f} s"
    return f"{seconds / 60:.0f} min" if seconds < 6000 else f"{seconds / 3600:.1f} h"
