"""afdm sweep"""

from typing import Annotated, Any, Literal

from cyclopts import Parameter

from transceiver.cli.campaign_flags import STOPPED, Out, Scheduler, WorkerCount
from transceiver.cli.options import Options
from transceiver.cli.output import check_before_transmitting, note, print_table, save
from transceiver.cli.progress import Progress
from transceiver.settings.load import load_settings
from transceiver.settings.schema import Settings

_BUDGET = 2000
_MOST_WARNINGS = 4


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
    options: Options | None = None,
) -> int:
    """Measure BER over lists and ranges of any settings: --snr 0:5:30 --precoder rslp,mmse.

    A range is start:step:stop, with both ends. --frames is each point's budget, and is 2000 here by default.
    """
    from transceiver.experiments.axes import read_axes
    from transceiver.experiments.campaign import plan_campaign
    from transceiver.experiments.sweep.folder import FORMAT
    from transceiver.experiments.sweep.job import Sweep
    from transceiver.runtime.resolve import advice

    options = options or Options()
    axes = read_axes(options.values())
    # Loading checks what the radio may do, so it has to see what was typed about that.
    radio = {name: values[0] for name, values in axes.items() if name.startswith("radio.")}
    base = load_settings(options.preset, options.config, radio)
    if base.run.frames == Settings().run.frames:
        axes.setdefault("run.frames", [_BUDGET])
    campaign = plan_campaign(base, axes, engine, precision)
    check_before_transmitting(campaign.points[0].settings)
    job = Sweep(campaign, out)
    job.folder.allow_json(options.json)
    if engine != "radio":
        linked = (point.settings for point in campaign.points if point.settings.experiment.frame == "link")
        for warning in list(dict.fromkeys(text for settings in linked for text in advice(settings)))[:_MOST_WARNINGS]:
            note(f"warning: {warning}")
    try:
        with Progress() as progress:
            job.run(workers, scheduler, progress.say)
    except KeyboardInterrupt:
        note(STOPPED)
        raise
    rows = job.rows()
    save(options.json, {"format": FORMAT, "source": rows[0]["source"], "engine": engine, "points": rows})
    _print_rows(rows)
    print(f"\nWritten to {out}: results.csv, results.png, results.pdf and campaign.json")
    for warning in job.warnings():
        note(f"warning: {warning}")
    return 0 if any(row["bits"] for row in rows) else 1


def _print_rows(rows: list[dict[str, Any]]) -> None:
    from transceiver.experiments.sweep.table import is_lossy, settings_columns

    for method in dict.fromkeys(row["method"] for row in rows):
        print(f"{rows[0]['source'].capitalize()}: {method.replace(' / ', ', ')}")
    print()
    names = settings_columns(rows[0]) + ["snr_measured_db"] * ("snr_measured_db" in rows[0])
    print_table(
        [*names, "BER", "95% interval", "frames", "lost"],
        [
            [
                *(f"{row[name]:.4g}" if isinstance(row[name], float) else str(row[name]) for name in names),
                f"{row['ber']:.2e}" if row["errors"] else f"< {row['ber_high']:.1e}" if row["bits"] else "-",
                f"{row['ber_low']:.1e} to {row['ber_high']:.1e}",
                str(row["frames"]),
                f"{row['frames_lost']}{' (over 1%)' * is_lossy(row)}",
            ]
            for row in rows
        ],
    )
