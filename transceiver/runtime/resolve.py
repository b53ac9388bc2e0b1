"""Check the settings against each other, and fill in those that are worked out from the rest."""

import math
from pathlib import Path

from msgspec.structs import replace

from transceiver.dsp.frontend.band import ROLL_OFF
from transceiver.dsp.pilots import MAX_ATOMS, grid_points, require_distinct_delays
from transceiver.emulator.channel.profiles import Profile, load_profile, sets_its_doppler, standard_name
from transceiver.emulator.channel.users import check_users, fastest_speed
from transceiver.emulator.faults import impairments_of
from transceiver.link.control.keys import read_keys
from transceiver.metrics.causes import wider_window
from transceiver.phy.config import DOPPLER_STEP, MAX_DOPPLER, PULSE_TAILS, PhyConfig
from transceiver.phy.cycles import NO_CYCLE_WITHOUT_TIMESTAMPS
from transceiver.phy.parameters import FrameSettings, precoder_traits
from transceiver.radio.emulated.wire import MAX_SAMPLES
from transceiver.radio.tuning import address_of, imposed_profile, tuning_of
from transceiver.runtime.calibration import calibration_of
from transceiver.settings.load import changed
from transceiver.settings.phy_config import phy_config
from transceiver.settings.schema import ChannelSettings, ExperimentSettings, Settings, plugins_of, with_redraw
from transceiver.settings.units import format_quantity
from transceiver.support.addresses import is_hardware, tcp_address
from transceiver.support.errors import InputError
from transceiver.support.plugin_files import PluginError, absolute_name, is_plugin, is_plugin_file, split

MAX_FRAME_SAMPLES = MAX_SAMPLES // 2
MAX_DENSE_SUBCARRIERS = 1024
"""For the solvers that build the whole channel matrix. At N = 4096 they take over 4 GB."""
MAX_PATH_SAMPLES = 1 << 29
"""Paths times a burst's radio samples. The emulator holds up to 4 bytes for each."""
# The emulator's shortest block follows this Doppler, in cycles per radio sample, to −45 dB.
_MAX_EMULATED_DOPPLER = 0.009
# Up to this Doppler, in subcarrier spacings, a ray may be seen only in its phase from pilot to pilot.
_ALIASED_DOPPLER = 0.25


def resolve(settings: Settings, in_sweep: bool = False, for_emulator: bool = False) -> Settings:
    """The settings with the link's `auto` values filled in. Raises InputError if they do not fit together.

    An emulator of its own learns the numbers of antennas and users from the BS, so `for_emulator` does not check them.
    """
    if not in_sweep and settings.experiment != ExperimentSettings():
        raise InputError("the settings under [experiment] are for `afdm sweep`. Leave them out here.")
    settings = with_plugins_found(settings)
    config, link = checked_config(settings), settings.link
    if not in_sweep:
        _check_use(settings)
    _check_radio(settings)
    has_counts = not (in_sweep or for_emulator) and link.user is None
    check_users(settings, imposed_profile(settings), *((config.antennas, config.users) if has_counts else (None, None)))
    calibration_of(settings)
    profile = profile_of(settings)
    if not is_hardware(settings.radio.device):
        _check_channel(config, profile)
        if config.cycle and not impairments_of(settings).timestamps:
            raise InputError(NO_CYCLE_WITHOUT_TIMESTAMPS.format("the emulated front end"))
    return replace(
        settings,
        waveform=replace(settings.waveform, c1=config.waveform.c1, c2=config.waveform.c2, pilot_root=config.pilot_root),
        link=replace(link, taps=config.taps, max_doppler=config.max_doppler * settings.waveform.spacing),
        control=replace(settings.control, address=tcp_address(settings.control.address, "control.address")),
        channel=replace(
            with_redraw(settings.channel, bool(config.cycle), in_sweep),
            profile=standard_name(settings.channel.profile) or settings.channel.profile,
        ),
    )


def with_plugins_found(settings: Settings) -> Settings:
    """With the full path of each plug-in's file. Raises InputError if one is not there."""
    if is_plugin_file(settings.waveform.kind):
        # The file may have been edited since a configuration took its transform.
        phy_config.cache_clear()
    link, stages = settings.link, ("estimator", "predictor", "precoder", "detector")
    return replace(
        settings,
        waveform=replace(settings.waveform, kind=absolute_name(settings.waveform.kind)),
        link=replace(link, **{stage: absolute_name(getattr(link, stage)) for stage in stages}),
    )


def checked_config(settings: Settings) -> PhyConfig:
    """The configuration of settings whose link can run, whatever the channel is."""
    shape, frame, link = settings.waveform, settings.frame, settings.link
    if frame.pilot_kind == "embedded" and settings.experiment.frame != "paper":
        raise InputError(
            "an embedded pilot is for the paper's frame. Use `afdm sweep --set experiment.frame=paper`, "
            "or leave out frame.pilot_kind."
        )
    if shape.prefix > shape.subcarriers:
        raise InputError(
            f"waveform.prefix is {shape.prefix}, longer than the {shape.subcarriers} subcarriers. Shorten it."
        )
    if frame.pilots >= frame.uplink_symbols and not frame.cycle:
        raise InputError(
            f"frame.pilots is {frame.pilots}, which leaves no data in {frame.uplink_symbols} uplink symbols. Lower it."
        )
    if frame.cycle:
        _check_cycle(settings)
    _check_users(settings)
    config, spacing = phy_config(settings), format_quantity(shape.spacing, "Hz")
    of_all = " over all antennas" * (config.antennas > 1)
    if (
        link.solver != "fast"
        and config.traits.symbol_level
        and config.antennas * shape.subcarriers > MAX_DENSE_SUBCARRIERS
    ):
        raise InputError(
            f"link.solver is {link.solver}, whose limit is {MAX_DENSE_SUBCARRIERS} subcarriers{of_all}. "
            "Use fewer, or --solver fast."
        )
    if shape.c1 not in (None, config.waveform.c1) or shape.c2 not in (None, config.waveform.c2):
        raise InputError(f"waveform.kind is {shape.kind}, which fixes waveform.c1 and waveform.c2. Set those to auto.")
    if shape.doppler_bins and shape.kind != "otfs":
        raise InputError("waveform.doppler_bins is for OTFS. Set waveform.kind=otfs, or leave it out.")
    if config.taps > (most := min(shape.prefix + 1, shape.subcarriers // 2)):
        raise InputError(f"link.taps is {config.taps}, but this prefix and N allow {most}. Lower it, or raise those.")
    if config.max_doppler > MAX_DOPPLER:
        raise InputError(f"link.max_doppler must be at most {MAX_DOPPLER} subcarrier spacings of {spacing}. Lower it.")
    if (atoms := config.taps * grid_points(config.doppler_reach, DOPPLER_STEP)) > MAX_ATOMS:
        raise InputError(
            f"the estimator's grid of {atoms:,} atoms is over the limit of {MAX_ATOMS:,}. "
            "Lower link.max_doppler or link.taps."
        )
    if config.lead < config.shortest_gap and not frame.cycle:
        least = math.ceil(1e5 * config.shortest_gap / config.rate_hz) / 100
        raise InputError(
            f"link.lead must be at least {least:g}ms at this N and a spacing of {spacing}, "
            f"to hold {'radio.lead_in and ' * bool(config.lead_in)}the silent slot in which the UE measures noise."
        )
    if (samples := config.antennas * config.frame_samples) > MAX_FRAME_SAMPLES:
        raise InputError(
            f"a frame of {samples:,} radio samples{of_all} is over the limit of "
            f"{MAX_FRAME_SAMPLES:,}. Shorten the lead or the bursts."
        )
    try:
        for own in config.per_user:
            require_distinct_delays(config.waveform, own.pilot, config.taps, config.pilot_doppler)
    except PluginError:
        raise
    except ValueError as error:
        if own.user:
            raise InputError(
                f"this waveform has good pilots for only {own.user} of the users. "
                "Lower --users, link.taps or link.max_doppler, or raise --subcarriers."
            ) from None
        if shape.pilot_root is None:
            raise InputError(
                f"no pilot of this waveform tells {config.taps} delays apart at this Doppler. "
                "Lower link.taps or link.max_doppler."
            ) from None
        raise InputError(f"waveform.pilot_root cannot be {config.pilot_root}: {error}.") from None
    return config


def profile_of(settings: Settings, imposed: str | None = None) -> Profile:
    channel = replace(
        settings.channel, profile=imposed or settings.channel.profile, speed=fastest_speed(settings.channel)
    )
    config = phy_config(settings)
    return load_profile(channel, config.carrier_hz, 1 / config.rate_hz, spacing_hz=config.spacing_hz)


def files_named_by(settings: Settings) -> list[Path]:
    """The keys, calibration, channels and plug-ins that a run reads."""
    profiles = [name for name in (settings.channel.profile, imposed_profile(settings)) if not standard_name(name or "")]
    plugins = [split(name)[0] for name in plugins_of(settings) if is_plugin_file(name)]
    return [Path(name) for name in (settings.control.keys, settings.radio.calibration, *profiles) if name] + plugins


def derived(settings: Settings) -> dict[str, float]:
    """What follows from the settings, in Hz, s and bit/s."""
    config = phy_config(settings)
    tuning, profile = tuning_of(settings), profile_of(settings)
    uplink, downlink = config.schedule.pooled("uplink"), config.schedule.pooled("downlink")
    return {
        "symbol_rate_hz": config.rate_hz,
        "sample_rate_hz": tuning.sample_rate,
        "oscillator_hz": tuning.oscillator,
        "bandwidth_hz": (1 + ROLL_OFF) * config.rate_hz,
        "max_carrier_offset_hz": config.max_offset * tuning.sample_rate,
        "symbol_s": config.waveform.length / config.rate_hz,
        "frame_s": config.airtime_s,
        "airtime_s": config.airtime_s * settings.run.frames,
        "least_lead_s": config.least_lead_s,
        "downlink_slots": downlink.count,
        "uplink_data_symbols": uplink.count * len(uplink.data_rows),
        "downlink_data_symbols": downlink.count * len(downlink.data_rows),
        "uplink_bps": config.users * uplink.bits / config.airtime_s,
        "downlink_bps": config.users * downlink.bits / config.airtime_s,
        "channel_doppler_hz": profile.fastest_hz,
        "channel_longest_delay_s": profile.longest_delay_s,
    }


def advice(settings: Settings) -> list[str]:
    """What is allowed, but will probably not give what the user expects."""
    config, imposed = phy_config(settings), imposed_profile(settings)
    if is_hardware(settings.radio.device) and not imposed:
        return []
    profile = profile_of(settings, imposed)
    doppler_hz, span = profile.fastest_hz, math.ceil(profile.longest_delay_s * config.rate_hz - 1e-6)
    notes, doppler = list(profile.warnings), f"the channel's Doppler of {doppler_hz:.0f} Hz"
    if span + PULSE_TAILS > config.taps and span and not profile.measured:
        notes.append(
            f"the channel's paths span {span} samples, and with the pulse's tails they do not fit in the "
            f"{config.taps} of link.taps and the prefix. {wider_window(config, span)}"
        )
    if doppler_hz > 1.05 * config.max_doppler * settings.waveform.spacing:
        notes.append(f"{doppler} is beyond link.max_doppler. {_fix(settings, 'link.max_doppler', doppler_hz)}")
    # Faster rays turn enough within one pilot to be told from their aliases. Fading taps are too many for that.
    fades = any(tap.doppler_hz is None for tap in profile.taps)
    sampled_hz = doppler_hz if fades else min(doppler_hz, _ALIASED_DOPPLER * settings.waveform.spacing)
    pilots = 2 * sampled_hz * config.uplink.length / config.rate_hz
    if not config.cycle and pilots > settings.frame.pilots:
        notes.append(f"the pilots' rate is too low for {doppler}. {_fix(settings, 'frame.pilots', pilots)}")
    # Until it is steered, the UE's carrier can double the Doppler.
    if config.cycle and doppler_hz > (reach_hz := 0.25 * config.rate_hz / config.closest_pilots):
        notes.append(f"{doppler} is beyond the {reach_hz:.0f} Hz that a cycle is sure to follow. Leave out --cycle.")
    if (rays := profile.rays) and (len(rays.users), rays.antennas) != (used := (config.users, config.antennas)):
        notes.append(
            f"the file has rays for {len(rays.users)} × {rays.antennas} users and antennas, and the link takes the "
            f"first {used[0]} × {used[1]}. For more, raise --users and --antennas."
        )
    if config.cycle and profile.measured:
        notes.append(
            "a measured channel's frames do not join up, and a cycle's tracker needs a channel that runs on. One "
            "frame is extended over each draw, which is too easy to predict. Leave out --cycle."
        )
    return notes


def _fix(settings: Settings, key: str, needed: float) -> str:
    """Advice to raise `key`, only if the link can then run."""
    try:
        checked_config(changed(settings, {key: math.ceil(needed)}))
    except InputError:
        return "Lower the Doppler, or raise waveform.spacing."
    return f"Give --set {key}={math.ceil(needed)}."


def _check_use(settings: Settings) -> None:
    """A sweep over schemes needs settings that only some of them use, and so has checks of its own."""
    link = settings.link
    if is_plugin(link.predictor) and not (link.predict and precoder_traits(link.precoder).precodes):
        raise InputError(
            "link.predictor would do nothing, since this downlink is not precoded from a prediction. "
            "Leave it out, or leave link.precoder and link.predict at their defaults."
        )
    channel, usual, profile = settings.channel, ChannelSettings(), imposed_profile(settings) or settings.channel.profile
    if standard_name(profile) != "paper" and (channel.paths != usual.paths or channel.integer_doppler):
        raise InputError("channel.paths and channel.integer_doppler are for --channel paper. Leave them out.")
    if sets_its_doppler(profile) and channel.speed != usual.speed:
        raise InputError(f"the channel {profile} sets its own Doppler, so --speed would do nothing. Leave one out.")


def _check_users(settings: Settings) -> None:
    link = settings.link
    # A UE's own radio has one antenna.
    if link.user is None and link.users > settings.radio.antennas:
        raise InputError(
            f"link.users is {link.users}, and each needs an antenna at the BS. Give --antennas {link.users}."
        )
    if (link.user or 0) >= link.users:
        raise InputError(f"link.user is {link.user}, but the link has {link.users} users, counted from 0. Lower it.")
    if link.users > 1 and precoder_traits(link.precoder).conventional:
        raise InputError(
            "a UE with one antenna cannot separate users, so mmse-receiver is for one. Choose another --precoder."
        )


def _check_cycle(settings: Settings) -> None:
    """The settings that only the long frame has a use for."""
    frame, usual = settings.frame, FrameSettings()
    if frame.guard != usual.guard:
        raise InputError(
            f"frame.guard is {format_quantity(frame.guard, 's')}, but a cycle has guards of one symbol, which only "
            "radios with timestamps can keep. Leave out --cycle, or on such radios leave out frame.guard."
        )
    if frame.downlink_symbols != usual.downlink_symbols:
        raise InputError(
            "frame.downlink_symbols does nothing with a cycle, whose downlink takes what the uplink leaves. "
            "Leave it out, and set frame.uplink_symbols or --cycle."
        )
    if not settings.link.history:
        raise InputError("link.history cannot be false with a cycle: one short uplink predicts nothing. Leave one out.")


def _check_radio(settings: Settings) -> None:
    """The settings of the radio and of its control link. This touches no radio."""
    address_of(settings)
    if (port := settings.radio.antenna or "").isdecimal():
        raise InputError(f"radio.antenna names a port, such as TX/RX. For {port} antennas, give --antennas {port}.")
    if settings.control.keys:
        read_keys(Path(settings.control.keys))
    if profile := imposed_profile(settings):
        # An imposed channel must fit the link just as an emulated one must.
        try:
            _check_channel(phy_config(settings), profile_of(settings, profile))
        except InputError as error:
            raise InputError(str(error).replace("channel.profile", "radio.impose_channel")) from None


def _check_channel(config: PhyConfig, profile: Profile) -> None:
    shape = config.waveform
    spread = math.ceil(profile.longest_delay_s * config.rate_hz - 1e-6)
    about = (
        f"the channel's delay spread of {spread} samples ({format_quantity(round(profile.longest_delay_s, 9), 's')})"
    )
    if spread > shape.prefix:
        raise InputError(
            f"waveform.prefix is {shape.prefix} samples, shorter than {about}. Set it to {spread + 8} or more."
        )
    if spread >= config.taps:
        raise InputError(
            f"link.taps is {config.taps}, too few for {about}. Set it to {spread + 1} or more, or use more subcarriers."
        )
    burst = max(config.uplink.length, config.downlink.length) * config.oversampling * config.antennas
    if profile.paths * burst > MAX_PATH_SAMPLES:
        raise InputError(
            f"{profile.paths:,} paths times a burst of {burst:,} radio samples is over the limit of "
            f"{MAX_PATH_SAMPLES:,}. Use fewer paths, or shorter bursts."
        )
    if profile.fastest_hz > _MAX_EMULATED_DOPPLER * config.rate_hz * config.oversampling:
        raise InputError(
            f"a Doppler of {profile.fastest_hz:.0f} Hz is too fast for the emulator at "
            "this rate. Lower --speed, or raise radio.oversampling."
        )
