"""Take a campaign from wherever it was to its end, saving as it goes."""

import time
from collections.abc import Callable
from contextlib import AbstractContextManager
from pathlib import Path

from transceiver.experiments.campaign import Campaign
from transceiver.experiments.engines.radio import level_steps, run_radios
from transceiver.experiments.notes import notes_of
from transceiver.experiments.sweep.dispatch import run_batches
from transceiver.experiments.sweep.folder import Folder, Unsaved
from transceiver.experiments.sweep.table import RESULTS, Row, csv_of, row_of
from transceiver.experiments.sweep.workers import Workers, open_workers
from transceiver.metrics.result import Result
from transceiver.support.errors import InputError, LinkError
from transceiver.support.files import write_bytes

_SAVE_S = 1.0
_PLOTS = ("results.png", "results.pdf")


class CampaignRun:
    """`say` gets a line of progress now and then, and `previews` gives the files to keep current beside the counts."""

    def __init__(
        self,
        campaign: Campaign,
        folder: Unsaved,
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
            self._folder.save(self._previews())

    def run_on_radios(self) -> None:
        """As the BS. Raises LinkError, or KeyboardInterrupt, if the run ends early."""
        state, earlier = self._folder.state, list(self._folder.state.runs)
        points = [self._progress[index] for step in level_steps(self._campaign, self._progress) for index in step]

        def keep(result: Result) -> None:
            if result.radios:
                if earlier and result.source != state.source:
                    raise InputError(f"the counts in this folder are {state.source}. Choose another --out.")
                emulated = {"channel": result.settings.channel} if result.source == "emulated" else {}
                state.source = result.source
                state.runs = [*earlier, {"radios": result.radios, "notes": result.notes, **emulated}]
                for point in points:
                    point.link_notes = list(result.notes)
            self._report()

        try:
            if level_steps(self._campaign, self._progress):
                self._say(f"Waiting for a UE on {self._campaign.points[0].settings.control.address}.")
                keep(result := run_radios(self._campaign, self._progress, keep))
                if diagnosis := result.diagnosis:
                    if diagnosis.stage == "interrupted":
                        raise KeyboardInterrupt
                    if diagnosis.aborts or level_steps(self._campaign, self._progress):
                        raise LinkError(diagnosis.stage, diagnosis.message)
                    for point in points:
                        point.diagnosis = f"{diagnosis.stage}, in the run as a whole: {diagnosis.message}"
            if level_steps(self._campaign, self._progress):
                raise LinkError("control", "the run ended before the last level. The same command goes on from here.")
            for point in self._progress.values():
                point.done = True
        finally:
            self._folder.save(self._previews())

    def _frames(self) -> int:
        return sum(point.frames for point in self._progress.values())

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


class Sweep:
    """`campaign` in the folder `out`, from wherever it has got to. Without one it writes nothing."""

    def __init__(self, campaign: Campaign, out: Path | None) -> None:
        self.folder = Folder(out, campaign, (RESULTS, *_PLOTS)) if out else Unsaved(campaign)
        self._campaign = self.folder.campaign

    def rows(self) -> list[Row]:
        campaign, state = self._campaign, self.folder.state
        return [
            row_of(point, state.points[i], campaign.engine, state.source) for i, point in enumerate(campaign.points)
        ]

    def notes(self) -> list[list[tuple[str, str]]]:
        """The (kind, text) of each point's notes so far."""
        return [notes_of(point, self.folder.state.points[i]) for i, point in enumerate(self._campaign.points)]

    def run(self, workers: int | None, scheduler: str | None, say: Callable[[str], None]) -> None:
        """Measure what is left, and write the table and the plot. A finished folder only gets what it lacks."""
        folder = self.folder
        if not folder.state.written:
            run = CampaignRun(self._campaign, folder, say, lambda: {RESULTS: csv_of(self.rows())})
            if self._campaign.engine != "radio":
                run.run(open_workers(workers, scheduler))
            elif workers is None and scheduler is None:
                run.run_on_radios()
            else:
                raise InputError("a sweep on radios is one run of the link. Leave out --workers and --scheduler.")
        if isinstance(folder, Folder):
            self._write_outputs(folder)

    def _write_outputs(self, folder: Folder) -> None:
        path = folder.path
        lacking = [name for name in (RESULTS, *_PLOTS) if not (folder.state.written and (path / name).exists())]
        for name in lacking:
            with folder.writing(name):
                self._write(path / name)
        if lacking:
            folder.state.written = True
            folder.save()

    def _write(self, path: Path) -> None:
        if path.name == RESULTS:
            write_bytes(path, csv_of(self.rows()))
        else:
            from transceiver.experiments.sweep.plots import plot_campaigns  # slow to import

            plot_campaigns({"": self.rows()}, [path])
