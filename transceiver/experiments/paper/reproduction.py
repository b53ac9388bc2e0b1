"""`afdm reproduce`, from its campaign to the files in its folder."""

from collections.abc import Callable
from contextlib import AbstractContextManager
from pathlib import Path

from transceiver.experiments.paper import probes
from transceiver.experiments.paper.claims import Measurements, findings, report
from transceiver.experiments.paper.curves import CurveCounts, paper_campaign
from transceiver.experiments.paper.evidence import Finding
from transceiver.experiments.sweep.folder import Folder
from transceiver.experiments.sweep.run import CampaignRun
from transceiver.experiments.sweep.table import Row, row_of
from transceiver.experiments.sweep.workers import Workers
from transceiver.support.files import write_bytes

_CLAIMS = "claims.md"
_OUTPUTS = (_CLAIMS, *(f"fig{number}.{kind}" for number in range(1, 9) for kind in ("png", "pdf", "csv")))


class Reproduction:
    """The paper's figures on `draws` channels, in the folder `out`, from wherever they have got to."""

    def __init__(self, out: Path, seed: int, draws: int) -> None:
        self._seed, self._draws = seed, draws
        self._campaign, self._places = paper_campaign(seed, draws)
        self.folder = Folder(out, self._campaign, _OUTPUTS)

    def run(self, workers: AbstractContextManager[Workers], say: Callable[[str], None]) -> list[Finding]:
        """Measure what is left, and write the figures and the claims, unless they are all there."""
        folder, seed = self.folder, self._seed
        CampaignRun(self._campaign, folder, say).run(workers)
        say("Drawing the figures.")
        curves: CurveCounts = {}
        rows: dict[str, list[Row]] = {}
        for index, (curve, x) in enumerate(self._places):
            counts = curves.setdefault(curve, {})[x] = folder.state.points[index]
            rows.setdefault(curve.family, []).append(row_of(self._campaign.points[index], counts, "block", "emulated"))
        measured = Measurements(
            curves,
            {paths: probes.convergence(seed, max(self._draws // 4, 2), paths) for paths in probes.PATH_COUNTS},
            probes.bounds(seed, self._draws),
            (probes.solver_times(seed, "osqp"), probes.solver_times(seed, "socp")),
        )
        found = findings(measured)
        if not (folder.state.written and all((folder.path / name).exists() for name in _OUTPUTS)):
            from transceiver.experiments.paper.figures import write_figures  # slow to import

            command = f"afdm reproduce --out DIR --draws {self._draws} --seed {seed}"
            with folder.writing():
                write_figures(folder.path, seed, measured, rows)
                write_bytes(folder.path / _CLAIMS, report(found, command).encode())
            folder.state.written = True
            folder.save()
        return found
