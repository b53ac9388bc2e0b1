"""The commands that measure curves, and draw them."""

import os
from pathlib import Path
from typing import Annotated, Literal

from cyclopts import Parameter

from transceiver.cli.options import NO_FLAGS, Options
from transceiver.cli.output import check_before_transmitting, note, print_table, save, warn_once
from transceiver.cli.progress import Progress
from transceiver.support.errors import InputError
from transceiver.support.files import require_outputs, require_writable, writing

Out = Annotated[
    Path,
    Parameter(
        help="The folder for the results. The same command goes on from where it was, or a larger one adds to it."
    ),
]
WorkerCount = Annotated[int | None, Parameter(help="How many processes to use. By default, one for each core.")]
Scheduler = Annotated[str | None, Parameter(help="Run on the Dask cluster at this address, such as tcp://HOST:8786.")]
Limits = tuple[float, float] | None

STOPPED = "Stopped. The counts so far are kept, and the same command goes on from here."
_MAX_WARNINGS = 4
_DRAWS, _QUICK_DRAWS, _MAX_DRAWS = 3000, 400, 10**6


def sweep(
    *,
    out: Out,
    engine: Annotated[
        Literal["block", "link", "radio"],
        Parameter(help="The block model, the whole link on the emulator, or this host as the BS for `afdm ue`."),
    ] = "block",
    precision: Annotated[
        float, Parameter(help="A point stops when its 95 % interval is ± this share of its BER. 0 never stops early.")
    ] = 0.1,
    workers: WorkerCount = None,
    scheduler: Scheduler = None,
    options: Options = NO_FLAGS,
) -> int:
    """Measure BER over lists and ranges of any settings: --snr 0:5:30 --precoder rslp,mmse.

    A range is start:step:stop, with both ends. --frames is each point's budget, and is 2000 here by default.
    """
    from transceiver.experiments.axes import read_axes
    from transceiver.experiments.notes import FAILED, summary
    from transceiver.experiments.sweep.manifest import FORMAT
    from transceiver.experiments.sweep.planning import planned
    from transceiver.experiments.sweep.run import Sweep
    from transceiver.experiments.sweep.table import marks_of, origins, printed
    from transceiver.runtime.resolve import files_named_by

    typed = options.values()
    base, campaign = planned(lambda: read_axes(typed), options.preset, options.config, engine, precision, out)
    check_before_transmitting(campaign.points[0].settings)
    job = Sweep(campaign, out)
    inputs = {file for point in campaign.points for file in files_named_by(point.settings)}
    options.require_outputs(base, *inputs, *job.folder.files)
    points = job.folder.campaign.points
    known = list(dict.fromkeys(text for point in points for text in (*point.advice, *point.remarks)))
    for warning in known[:_MAX_WARNINGS]:
        warn_once(warning)
    try:
        with Progress() as progress:
            job.run(workers, scheduler, progress.say)
    except KeyboardInterrupt:
        note(STOPPED)
        raise
    rows = job.rows()
    save(options.json, {"format": FORMAT, "source": rows[0]["source"], "engine": engine, "points": rows})
    print(*origins(rows), "", sep="\n")
    titles, *lines = printed(rows)
    print_table(titles, lines)
    print(f"\nWritten to {out}: results.csv, results.png, results.pdf and campaign.json")
    for warning in summary(job.notes(), known[:_MAX_WARNINGS]):
        warn_once(warning)
    return 0 if any(row["bits"] for row in rows) and not any(FAILED in marks_of(row) for row in rows) else 1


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
    if draws is not None and (quick or not 2 <= draws <= _MAX_DRAWS):
        raise InputError(f"--draws must be from 2 to {_MAX_DRAWS}, and cannot go with --quick.")
    from transceiver.experiments.paper.reproduction import Reproduction
    from transceiver.experiments.sweep.manifest import FORMAT
    from transceiver.experiments.sweep.workers import open_workers

    pool = open_workers(workers, scheduler)
    job = Reproduction(out, seed, draws or (_QUICK_DRAWS if quick else _DRAWS))
    require_outputs({"--json": json}, job.folder.files)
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


def plot(
    *campaigns: Annotated[Path, Parameter(help="Folders that `afdm sweep` wrote, or their results.csv.")],
    out: Annotated[Path, Parameter(help="The figure to write: a .png, .pdf or .svg file.")] = Path("ber.png"),
    metric: Annotated[
        str,
        Parameter(help="ber, bler, goodput, spectral-efficiency, papr (its CCDF), papr-db, prediction-error or nmse."),
    ] = "ber",
    x: Annotated[str | None, Parameter(help="The setting along x. By default the SNR, if that varies.")] = None,
    curves: Annotated[
        list[str] | None, Parameter(help="Keep only such rows, as in precoder=rslp,mmse. May be repeated.", negative=())
    ] = None,
    label: Annotated[
        list[str] | None, Parameter(help="A curve's name in the legend. Give it once for each, in order.", negative=())
    ] = None,
    xlim: Annotated[Limits, Parameter(help="The two ends of x, in the unit that it shows.", negative=())] = None,
    ylim: Annotated[Limits, Parameter(help="The two ends of y.", negative=())] = None,
    note: Annotated[
        Literal["figure", "metadata"], Parameter(help="Where the line goes that says how the numbers were made.")
    ] = "figure",
) -> int:
    """Draw the curves of one or more sweeps."""
    if not campaigns:
        raise InputError("name at least one folder that `afdm sweep` wrote.")
    if wrong := [each for each in curves or () if "=" not in each]:
        raise InputError(f"--curves needs SETTING=VALUES, such as precoder=rslp,mmse; got {wrong[0]!r}.")
    require_writable(out)
    from transceiver.experiments.sweep.plots import PlotOptions, plot_campaigns
    from transceiver.experiments.sweep.table import RESULTS, read_results

    places = [Path(os.path.realpath(path.parent if path.name == RESULTS else path)) for path in campaigns]
    names = [place.name for place in places]
    if len(set(names)) < len(set(places)):
        names = [str(path) for path in campaigns]
    tables = {name: read_results(path) for name, path in zip(names, campaigns, strict=True)}
    wanted = {name: values for name, _, values in (each.partition("=") for each in curves or ())}
    with writing(out):
        plot_campaigns(tables, [out], PlotOptions(metric, x, wanted, label or (), xlim, ylim, note))
    print(f"Written to {out}")
    return 0
