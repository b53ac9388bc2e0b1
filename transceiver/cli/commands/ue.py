"""afdm ue"""

from transceiver.cli.bench_flags import BenchFlags
from transceiver.cli.options import Options
from transceiver.cli.output import check_before_transmitting
from transceiver.cli.progress import Progress


def ue(*, options: Options | None = None, flags: BenchFlags | None = None) -> int:
    """Run the user device. Only its radio, gains and addresses are set here; the rest comes from the BS.

    On hardware it refuses a BS that asks for another frequency, a wider band or more power than is set here.
    """
    from transceiver.runtime.ue import run_ue

    options, flags = options or Options(), flags or BenchFlags()
    settings = options.settings()
    check_before_transmitting(settings)
    progress = Progress(f"Waiting for the BS at {settings.control.address}.")
    return flags.run(
        "ue", options, settings, progress, lambda settings, run_options, show: run_ue(settings, show, run_options)
    )
