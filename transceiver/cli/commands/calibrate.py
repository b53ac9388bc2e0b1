"""afdm calibrate"""

from pathlib import Path
from typing import Annotated

from cyclopts import Parameter

from transceiver.cli.options import Options
from transceiver.cli.output import check_before_transmitting, save
from transceiver.cli.progress import Progress
from transceiver.cli.run_report import exit_status
from transceiver.settings.load import changed
from transceiver.support.files import require_distinct, require_writable


def calibrate(
    *,
    out: Annotated[
        Path | None,
        Parameter(help="Where to write it. By default --calibration, --json or calibration.json."),
    ] = None,
    options: Options | None = None,
) -> int:
    """Measure how the downlink's filters differ from the uplink's.

    With --radio or --control this is the BS, and `afdm ue` runs at the other end. Without them it starts
    the emulator and a UE itself.
    """
    from transceiver.link.calibration_file import SOUNDINGS
    from transceiver.runtime.loopback import calibrate_loopback

    options = options or Options()
    named = None if (options.calibration or "").lower() in ("off", "none") else options.calibration
    out = out or Path(named or options.json or "calibration.json")
    options.calibration = options.impose_channel = "off"
    settings = options.settings()
    require_distinct("--out", out, [options.config])
    require_writable(out)
    if settings.radio.device == "emulator" and options.radio is None and options.control is None:
        with Progress() as progress:
            result, calibration = calibrate_loopback(settings, lambda _: progress.say("Sounding both directions."))
    else:
        from transceiver.link.control.bs import BsControl
        from transceiver.runtime.bs import run_calibration

        check_before_transmitting(settings)
        control = BsControl.of(settings)
        with Progress(f"Waiting for a UE on {control.address}.") as progress:
            settings = changed(settings, {"run.frames": SOUNDINGS})
            result, calibration = run_calibration(
                settings, control, lambda _: progress.say("Sounding both directions.")
            )
    if calibration is None:
        return exit_status(result)
    for path in dict.fromkeys((out, options.json)):
        save(path, calibration)
    print(
        f"Calibration ({calibration.source}) of {calibration.bs.serial} and "
        f"{calibration.ue.serial}, from {calibration.frames} soundings"
    )
    print(
        f"The directions differ by {calibration.mismatch_db:.1f} dB; the fit "
        f"leaves {calibration.residual_db:.1f} dB, noise included."
    )
    print(f"Use it with --calibration {out}")
    return 0
