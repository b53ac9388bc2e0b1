"""The commands that run a link, or one process of it."""

from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from cyclopts import Parameter

from transceiver.cli.bench_flags import NO_BENCH_FLAGS, BenchFlags
from transceiver.cli.options import NO_FLAGS, Options
from transceiver.cli.output import check_before_transmitting, note, save, warn_once
from transceiver.cli.progress import Progress
from transceiver.cli.run_report import exit_status
from transceiver.settings.load import changed
from transceiver.settings.schema import FORMAT, is_off

if TYPE_CHECKING:
    from transceiver.link.control.bs import BsControl


def _waiting(control: "BsControl") -> str:
    users = len(control.links)
    return f"Waiting for {'a UE' if users == 1 else f'{users} UEs'} on {control.address}."


def loopback(*, options: Options = NO_FLAGS, flags: BenchFlags = NO_BENCH_FLAGS) -> int:
    """Run the emulator, the base station and each user device as processes of their own, and report."""
    from transceiver.runtime.loopback import run_loopback, start_children
    from transceiver.runtime.resolve import advice

    settings = options.settings()
    for warning in advice(settings):
        warn_once(warning)
    # The status line and the live view have threads, after which this process could not fork.
    with start_children(settings, may_fork=True) as children:
        progress = Progress()
        run = partial(run_loopback, on_calibrating=lambda: progress.say("Calibrating."), children=children)
        return flags.run("loopback", options, settings, progress, run)


def bs(*, options: Options = NO_FLAGS, flags: BenchFlags = NO_BENCH_FLAGS) -> int:
    """Run the base station. It hands the link's settings to each user device."""
    from transceiver.link.control.bs import BsControl
    from transceiver.radio.tuning import imposed_profile
    from transceiver.runtime.bs import BsRun
    from transceiver.runtime.resolve import advice

    settings = options.settings()
    check_before_transmitting(settings)
    for warning in advice(settings) if imposed_profile(settings) else ():
        warn_once(warning)
    control = BsControl(settings)
    progress = Progress(_waiting(control))
    return flags.run("bs", options, settings, progress, lambda asked, *more: BsRun(asked, control, *more).run())


def ue(*, options: Options = NO_FLAGS, flags: BenchFlags = NO_BENCH_FLAGS) -> int:
    """Run one user device. Only its --user, radio, gains and addresses are set here; the rest comes from the BS.

    On hardware it refuses a BS that asks for another frequency, a wider band or more power than is set here.
    """
    from transceiver.runtime.ue import run_ue

    settings = options.ue_settings()
    check_before_transmitting(settings)
    progress = Progress(f"Waiting for the BS at {settings.control.address}.")
    return flags.run("ue", options, settings, progress, run_ue)


def emulator(*, options: Options = NO_FLAGS) -> int:
    """Serve the emulated radios until a run has ended. The channel, front end, seed and clock are set here."""
    from transceiver.runtime.emulator import run_emulator
    from transceiver.runtime.resolve import resolve

    typed = options.settings(checked=False)
    options.require_outputs(settings := resolve(typed, for_emulator=True))
    # Left at auto, it depends on the frame that the BS asks for.
    served = changed(settings, {"channel.redraw": typed.channel.redraw})
    with Progress(""):
        run_emulator(served, lambda address: note(f"Serving the radios at --radio emulator:{address}"))
    save(options.json, {"format": FORMAT, "source": "emulated", "settings": settings})
    return 0


def calibrate(
    *,
    out: Annotated[
        Path | None,
        Parameter(help="Where to write it. By default --calibration, --json or calibration.json."),
    ] = None,
    options: Options = NO_FLAGS,
) -> int:
    """Measure how the downlink's filters differ from the uplink's.

    With --radio or --control this is the BS, and an `afdm ue` runs for each user. Without them it
    calibrates the emulator's radios.
    """
    from transceiver.link.calibration import Sounding
    from transceiver.link.calibration_file import SOUNDINGS
    from transceiver.link.control.bs import BsControl
    from transceiver.runtime import simulation
    from transceiver.runtime.auto_lead import with_untimed_lead
    from transceiver.runtime.bs import BsRun
    from transceiver.runtime.calibration import SAFE_LEAD_S, in_one_cycle, on_a_still_channel
    from transceiver.settings.phy_config import phy_config

    named = None if is_off(options.calibration) else options.calibration
    out = out or Path(named or options.json or "calibration.json")
    asked = replace(options, calibration="off", impose_channel="off").settings()
    settings = in_one_cycle(with_untimed_lead(asked, "calibrate", SAFE_LEAD_S))
    replace(options, json=None).require_outputs(settings, out=out)
    if settings.radio.device == "emulator" and options.radio is None and options.control is None:
        if settings.run.realtime:
            note("warning: the emulated radios are calibrated in lock-step, so --realtime changes nothing.")
        with Progress():
            calibration = simulation.calibrate(on_a_still_channel(settings))
    else:
        check_before_transmitting(settings)
        settings, control = changed(settings, {"run.frames": SOUNDINGS}), BsControl(settings)
        with Progress(_waiting(control)) as progress:
            sounding = Sounding(phy_config(settings))
            result = BsRun(
                settings, control, lambda _: progress.say("Sounding both directions."), policy=sounding
            ).run()
        if result.diagnosis:
            return exit_status(result)
        calibration = sounding.calibration
    for path in dict.fromkeys((out, options.json)):
        save(path, calibration)
    ues = ", ".join(ue.serial for ue in (calibration.ue, *calibration.other_ues))
    print(
        f"Calibration ({calibration.source}) of {calibration.bs.serial} and {ues}, from {calibration.frames} soundings"
    )
    print(
        f"The directions differ by {calibration.mismatch_db:.1f} dB; the fit "
        f"leaves {calibration.residual_db:.1f} dB, noise included."
    )
    print(f"Use it with --calibration {out}")
    return 0
