"""afdm loopback"""

from transceiver.cli.bench_flags import BenchFlags
from transceiver.cli.options import Options
from transceiver.cli.output import note
from transceiver.cli.progress import STARTING, Progress


def loopback(*, options: Options | None = None, flags: BenchFlags | None = None) -> int:
    """Run the emulator, the base station and the user device as three processes, and report."""
    from transceiver.runtime.loopback import run_loopback
    from transceiver.runtime.resolve import advice

    options, flags = options or Options(), flags or BenchFlags()
    settings = options.settings()
    for warning in advice(settings):
        note(f"warning: {warning}")
    progress = Progress()
    return flags.run(
        "loopback",
        options,
        settings,
        progress,
        lambda settings, run_options, show: run_loopback(
            settings, show, lambda: progress.say(f"Calibrating. {STARTING}"), run_options
        ),
    )
