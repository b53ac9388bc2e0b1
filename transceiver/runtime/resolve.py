"""Check the settings against each other, and fill in those that are worked out from the rest."""

import math
from pathlib import Path

from msgspec.structs import replace

from transceiver.dsp.frontend.band import ROLL_OFF
from transceiver.dsp.pilots import MAX_ATOMS, grid_points, require_distinct_delays
from transceiver.emulator.channel.profiles import Profile, load_profile, standard_name
from transceiver.emulator.faults import faults_of, planned_slips
from transceiver.link.calibration_file import Calibration, read_calibration
from transceiver.phy.config import DOPPLER_STEP, Plan
from transceiver.radio.emulated.wire import MAX_SAMPLES
from transceiver.runtime.radios import check_radio
from transceiver.settings.schema import ExperimentSettings, Settings
from transceiver.settings.units import format_quantity
from transceiver.support.addresses import tcp_address
from transceiver.support.errors import InputError
from transceiver.support.plugin_files import located

MAX_FRAME_SAMPLES = MAX_SAMPLES // 2
MAX_DENSE_SUBCARRIERS = 1024
"""For the solvers that build the whole channel matrix. At N = 4096 they take over 4 GB."""
MAX_PATH_SAMPLES = 1 << 29
"""Paths times a burst's radio samples. The emulator holds up to 4 bytes for each."""
# The emulator's shortest block follows this Doppler, in cycles per radio sample, to −45 dB.
_MAX_EMULATED_DOPPLER = 0.009


def resolve(settings: Settings, in_sweep: bool = False) -> Settings:
    """The settings with the link's `auto` values filled in. Raises InputError if they do not fit together."""
    if not in_sweep and settings.experiment != ExperimentSettings():
        raise InputError("the settings under [experiment] are for `afdm sweep`. Leave them out here.")
    plan, link = checked_plan(settings), settings.link
    check_radio(settings)
    planned_slips(faults_of(settings).slips)
    calibration_of(settings)
    _check_channel(plan, profile_of(plan))
    return replace(
        settings,
        waveform=replace(settings.waveform, c1=plan.waveform.c1, c2=plan.waveform.c2, pilot_root=plan.pilot_root),
        link=replace(
            link,
            estimator=located(link.estimator),
            precoder=located(link.precoder),
            taps=plan.taps,
            max_doppler=plan.max_doppler * settings.waveform.spacing,
        ),
        control=replace(settings.control, address=tcp_address(settings.control.address, "control.address")),
        channel=replace(settings.channel, profile=standard_name(settings.channel.profile) or settings.channel.profile),
    )


def checked_plan(settings: Settings) -> Plan:
    """The plan of settings whose link can run, whatever the channel is."""
    shape, frame, link = settings.waveform, settings.frame, settings.link
    if shape.prefix > shape.subcarriers:
        raise InputError(
            f"waveform.prefix is {shape.prefix}, longer than the {shape.subcarriers} subcarriers. Shorten it."
        )
    if frame.pilots >= frame.uplink_symbols:
        raise InputError(
            f"frame.pilots is {frame.pilots}, which leaves no data in {frame.uplink_symbols} uplink symbols. Lower it."
        )
    if link.solver != "fast" and link.precoder in ("rslp", "slp") and shape.subcarriers > MAX_DENSE_SUBCARRIERS:
        raise InputError(
            f"link.solver is {link.solver}, whose limit is {MAX_DENSE_SUBCARRIERS} subcarriers. "
            "Use fewer, or --solver fast."
        )
    plan, spacing = Plan(settings), format_quantity(shape.spacing, "Hz")
    if shape.c1 not in (None, plan.waveform.c1) or shape.c2 not in (None, plan.waveform.c2):
        raise InputError(f"waveform.kind is {shape.kind}, which fixes waveform.c1 and waveform.c2. Set those to auto.")
    if plan.taps > (most := min(shape.prefix + 1, shape.subcarriers // 2)):
        raise InputError(f"link.taps is {plan.taps}, but this prefix and N allow {most}. Lower it, or raise those.")
    if plan.max_doppler > 1:
        raise InputError(f"link.max_doppler must be at most one subcarrier spacing, which is {spacing}. Lower it.")
    if (atoms := plan.taps * grid_points(plan.doppler_reach, DOPPLER_STEP)) > MAX_ATOMS:
        raise InputError(
            f"the estimator's grid of {atoms:,} atoms is over the limit of {MAX_ATOMS:,}. "
            "Lower link.max_doppler or link.taps."
        )
    if plan.lead < plan.shortest_gap:
        least = math.ceil(1e5 * plan.shortest_gap / plan.rate_hz) / 100
        raise InputError(
            f"link.lead must be at least {least:g}ms at this N and a spacing of {spacing}, "
            "to hold the silent slot in which the UE measures noise."
        )
    if plan.frame_samples > MAX_FRAME_SAMPLES:
        raise InputError(
            f"a frame of {plan.frame_samples:,} radio samples is over the limit of "
            f"{MAX_FRAME_SAMPLES:,}. Shorten the lead or the bursts."
        )
    try:
        require_distinct_delays(plan.waveform, plan.pilot, plan.taps, plan.max_doppler)
    except ValueError as error:
        raise InputError(f"waveform.pilot_root cannot be {plan.pilot_root}: {error}.") from None
    return plan


def profile_of(plan: Plan) -> Profile:
    """The emulated channel's recipe."""
    return load_profile(plan.settings.channel, plan.settings.radio.frequency, 1 / plan.rate_hz)


def calibration_of(settings: Settings) -> Calibration | None:
    """The calibration that the settings name."""
    name = settings.radio.calibration
    return None if name is None or name.lower() in ("off", "none") else read_calibration(Path(name))


def derived(settings: Settings) -> dict[str, float]:
    """What follows from the settings, in Hz, s and bit/s."""
    plan = Plan(settings)
    tuning, profile = plan.tuning(), profile_of(plan)
    return {
        "symbol_rate_hz": plan.rate_hz,
        "sample_rate_hz": tuning.sample_rate,
        "oscillator_hz": tuning.oscillator,
        "bandwidth_hz": (1 + ROLL_OFF) * plan.rate_hz,
        "max_carrier_offset_hz": plan.max_offset * tuning.sample_rate,
        "symbol_s": plan.waveform.length / plan.rate_hz,
        "frame_s": plan.airtime_s,
        "airtime_s": plan.airtime_s * settings.run.frames,
        "uplink_data_symbols": len(plan.uplink_rows),
        "downlink_data_symbols": len(plan.downlink_rows),
        "uplink_bps": plan.uplink_bits / plan.airtime_s,
        "downlink_bps": plan.downlink_bits / plan.airtime_s,
        "channel_doppler_hz": profile.fastest_hz,
        "channel_longest_delay_s": profile.longest_delay_s,
    }


def advice(settings: Settings) -> list[str]:
    """What is allowed, but will probably not give what the user expects."""
    plan = Plan(settings)
    doppler_hz, notes = profile_of(plan).fastest_hz, []
    pilot_rate_hz = settings.frame.pilots / plan.uplink_length * plan.rate_hz
    if doppler_hz > 1.05 * plan.max_doppler * settings.waveform.spacing:
        notes.append(f"the channel's Doppler reaches {doppler_hz:.0f} Hz, beyond link.max_doppler. Raise that.")
    if 2 * doppler_hz > pilot_rate_hz:
        notes.append(
            f"pilots come at {pilot_rate_hz:.0f} Hz, under twice the channel's "
            f"Doppler of {doppler_hz:.0f} Hz. Raise frame.pilots."
        )
    return notes


def _check_channel(plan: Plan, profile: Profile) -> None:
    shape = plan.settings.waveform
    spread = math.ceil(profile.longest_delay_s * plan.rate_hz - 1e-6)
    about = (
        f"the channel's delay spread of {spread} samples ({format_quantity(round(profile.longest_delay_s, 9), 's')})"
    )
    if spread > shape.prefix:
        raise InputError(
            f"waveform.prefix is {shape.prefix} samples, shorter than {about}. Set it to {spread + 8} or more."
        )
    if spread >= plan.taps:
        raise InputError(
            f"link.taps is {plan.taps}, too few for {about}. Set it to {spread + 1} or more, or use more subcarriers."
        )
    burst = max(plan.uplink_length, plan.downlink_length) * plan.oversampling
    if profile.paths * burst > MAX_PATH_SAMPLES:
        raise InputError(
            f"{profile.paths:,} paths times a burst of {burst:,} radio samples is over the limit of "
            f"{MAX_PATH_SAMPLES:,}. Use fewer paths, or shorter bursts."
        )
    if profile.fastest_hz > _MAX_EMULATED_DOPPLER * plan.rate_hz * plan.oversampling:
        raise InputError(
            f"a Doppler of {profile.fastest_hz:.0f} Hz is too fast for the emulator at "
            "this rate. Lower --speed, or raise radio.oversampling."
        )
