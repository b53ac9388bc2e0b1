"""afdm bs"""

from transceiver.cli.bench_flags import BenchFlags
from transceiver.cli.options import Options
from transceiver.cli.output import check_before_transmitting
from transceiver.cli.progress import Progress


def bs(*, options: Options | None = None, flags: BenchFlags | None = None) -> int:
    """Run the base station. It hands the link's settings to the user device."""
    from transceiver.link.control.bs import BsControl
    from transceiver.runtime.bs import BsRun

    options, flags = options or Options(), flags or BenchFlags()
    settings = options.settings()
    check_before_transmitting(settings)
    control = BsControl.of(settings)
    return flags.run(
        "bs",
        options,
        settings,
        Progress(f"Waiting for a UE on {control.address}."),
        lambda settings, run_options, show: BsRun(settings, control, show, options=run_options).run(),
    )
