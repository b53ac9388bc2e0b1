"""A sweep, from its campaign to the files in its folder."""

from collections.abc import Callable
from pathlib import Path

from transceiver.experiments.campaign import Campaign
from transceiver.experiments.sweep.folder import Folder
from transceiver.experiments.sweep.run import CampaignRun
from transceiver.experiments.sweep.table import RESULTS, Row, csv_of, row_of
from transceiver.experiments.sweep.workers import open_workers
from transceiver.support.errors import InputError
from transceiver.support.files import write_bytes

_PLOTS = ("results.png", "results.pdf")


class Sweep:
    """`campaign` in the folder `out`, from wherever it has got to."""

    def __init__(self, campaign: Campaign, out: Path) -> None:
        self._campaign, self.folder = campaign, Folder(out, campaign, (RESULTS, *_PLOTS))

    def rows(self) -> list[Row]:
        """The results so far."""
        campaign, state = self._campaign, self.folder.state
        return [
            row_of(point, state.points[i], campaign.engine, state.source) for i, point in enumerate(campaign.points)
        ]

    def warnings(self) -> list[str]:
        """The notes of the runs on radios, and one message for each stage at which a link did not come up."""
        state = self.folder.state
        troubles = {point.trouble.partition(":")[0]: point.trouble for point in state.points.values() if point.trouble}
        return [
            *dict.fromkeys(text for run in state.runs for text in run["notes"]),
            *(
                f"the link did not come up in some batches, whose frames count as lost. {why}"
                for why in troubles.values()
            ),
        ]

    def run(self, workers: int | None, scheduler: str | None, say: Callable[[str], None]) -> None:
        """Measure what is left, and write the table and the plot. A finished folder only gets what it lacks."""
        folder, path = self.folder, self.folder.path
        if not folder.state.written:
            run = CampaignRun(self._campaign, folder, say, lambda: {RESULTS: csv_of(self.rows())})
            if self._campaign.engine != "radio":
                run.run(open_workers(workers, scheduler))
            elif workers is None and scheduler is None:
                run.run_on_radios()
            else:
                raise InputError("a sweep on radios is one run of the link. Leave out --workers and --scheduler.")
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
