"""afdm reproduce"""

from pathlib import Path
from typing import Annotated

from cyclopts import Parameter

from transceiver.cli.campaign_flags import STOPPED, Out, Scheduler, WorkerCount
from transceiver.cli.output import note, print_table, save
from transceiver.cli.progress import Progress
from transceiver.support.errors import InputError

_DRAWS, _QUICK_DRAWS, _MOST_DRAWS = 3000, 400, 10**6


def reproduce(
    *,
    out: Out,
    quick: Annotated[bool, Parameter(help=f"Low precision: {_QUICK_DRAWS} channel draws.", negative=())] = False,
    draws: Annotated[int | None, Parameter(help=f"Channel draws for each point. By default {_DRAWS}.")] = None,
    seed: Annotated[int, Parameter(help="Seeds the channels, the data and the noise.")] = 1,
    workers: WorkerCount = None,
    scheduler: Scheduler = None,
    json: Annotated[Path | None, Parameter(help="Write the verdicts to this file.")] = None,
) -> int:
    """Draw the paper's seven figures and one more, and test its claims against them."""
    if draws is not None and (quick or not 2 <= draws <= _MOST_DRAWS):
        raise InputError(f"--draws must be from 2 to {_MOST_DRAWS}, and cannot go with --quick.")
    from transceiver.experiments.paper.reproduction import Reproduction
    from transceiver.experiments.sweep.folder import FORMAT
    from transceiver.experiments.sweep.workers import open_workers

    pool = open_workers(workers, scheduler)
    job = Reproduction(out, seed, draws or (_QUICK_DRAWS if quick else _DRAWS))
    job.folder.allow_json(json)
    try:
        with Progress() as progress:
            found = job.run(pool, progress.say)
    except KeyboardInterrupt:
        note(STOPPED)
        raise
    claims = [{**each._asdict(), "ratios": [value._asdict() for value in each.ratios]} for each in found]
    save(json, {"format": FORMAT, "source": "emulated", "claims": claims})
    print("Emulated: block model\n")
    print_table(["Figure", "Claim", "Verdict"], [[str(f.figure), f.claim, f.verdict] for f in found], numbers=False)
    print(f"\nWritten to {out}: fig1 to fig8 as PNG, PDF and CSV, and claims.md")
    return 0
