"""Open the radio that the settings name, and hold it for a session."""

from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, ExitStack, closing, contextmanager, nullcontext

from msgspec.structs import replace

from transceiver.dsp.frontend.band import PULSE_REACH
from transceiver.link.control.bs import BsControl
from transceiver.link.control.ue import UeControl
from transceiver.phy.config import NOISE_SAMPLES
from transceiver.phy.cycles import NO_CYCLE_WITHOUT_TIMESTAMPS
from transceiver.radio.base import Radio, RadioInfo, Role, Tuning, end_name
from transceiver.radio.driver import Driver, driver_errors, opened_patiently
from transceiver.radio.emulated import wire
from transceiver.radio.emulated.client import EmulatedRadio, announced_to_emulator
from transceiver.radio.emulated.in_step import InStep
from transceiver.radio.emulated.wire import SessionId
from transceiver.radio.hardware.pluto import PlutoDriver
from transceiver.radio.hardware.radio import HardwareRadio
from transceiver.radio.hardware.soapy import SoapyDriver
from transceiver.radio.safety import Permit, band_warnings
from transceiver.radio.tuning import address_of, imposed_profile, tuning_of
from transceiver.settings.phy_config import phy_config
from transceiver.settings.schema import Settings
from transceiver.support import compiling, signals
from transceiver.support.addresses import emulator_address, is_hardware
from transceiver.support.errors import InputError, LinkError, SessionLost
from transceiver.support.priority import real_time_priority
from transceiver.support.wakefulness import cores_awake

# Its two counts differ by the time that samples take over USB, there and back.
_UNTIMED_GUARD_S = 8e-3
_ALONE = wire.SessionId()


def require_transmit_permission(settings: Settings) -> None:
    """Raise InputError if a run would need hardware to transmit, and the user has not asked for that."""
    if is_hardware(settings.radio.device) and not settings.radio.transmit:
        raise InputError(
            f"this would transmit with {settings.radio.device}. To allow that, give --transmit and --frequency. "
            "Neither a preset nor a settings file can allow it."
        )


def radio_warnings(settings: Settings) -> list[str]:
    """What the user should know before the radio transmits."""
    return band_warnings(tuning_of(settings)) if is_hardware(settings.radio.device) else []


def timing_warnings(settings: Settings, radio: RadioInfo) -> list[str]:
    """What the frame lacks, if this is hardware without timestamps."""
    if radio.timestamps or "latency_s" not in radio.details:
        return []
    lead_s = settings.link.lead
    if settings.frame.guard >= _UNTIMED_GUARD_S and (lead_s is None or lead_s > radio.details["latency_s"]):
        return []
    return [
        f"a radio without timestamps needs a frame.guard of {1e3 * _UNTIMED_GUARD_S:g} ms, and a --lead well above its "
        f"{1e3 * radio.details['latency_s']:.0f} ms of buffers. Use --preset pluto, or a file in firmware_cfg/settings."
    ]


def open_driver(settings: Settings) -> Driver:
    """The hardware that the settings name, as it is. Raises LinkError if it is not there."""
    name = settings.radio.device
    backend, arguments = address_of(settings)
    if backend == "emulator":
        raise InputError("name the radio, such as with --radio usrp:serial=31AB2C4 or --radio pluto:ip:192.168.3.1.")
    driver: Callable[[dict[str, str], float], Driver] = SoapyDriver if backend == "soapy" else PlutoDriver
    with driver_errors(f"open {name}", "Check its cable, its address, and that no other program has it."):
        return opened_patiently(lambda: driver(arguments, settings.run.timeout), arguments)


def open_radio(
    settings: Settings,
    role: Role,
    tuning: Tuning,
    session: wire.SessionId = _ALONE,
    meanwhile: Callable[[], None] = lambda: None,
) -> Radio:
    """Raises LinkError if it is not there or refuses, and InputError if a gain is not allowed."""
    radio, run = settings.radio, settings.run
    if not is_hardware(radio.device):
        name = "bs" if role == "bs" else end_name(settings.link.user or 0)
        request = wire.Open(wire.VERSION, name, tuning, session)
        return EmulatedRadio(emulator_address(radio.device), request, run, meanwhile)
    permit = Permit(radio.attenuation, radio.full_power) if radio.transmit else None
    return HardwareRadio(open_driver(settings), radio.device, tuning, permit, radio.antenna, run.timeout)


def priority_on(radio: Radio, role: Role, settings: Settings) -> AbstractContextManager[bool | None]:
    """Real-time priority for the frames, and whether it was given. None if it is not asked for, as in lock-step."""
    return real_time_priority(role) if _asks_for_priority(radio, settings) else nullcontext()


def awake_on(radio: Radio, settings: Settings) -> AbstractContextManager[bool | None]:
    """The same for `cores_awake`."""
    return cores_awake() if _asks_for_priority(radio, settings) else nullcontext()


def _asks_for_priority(radio: Radio, settings: Settings) -> bool:
    return settings.run.priority and not radio.info.lockstep


def hold_gain(radio: Radio) -> None:
    """The counted frames begin: a radio that has been finding its receive gain keeps what it has."""
    if isinstance(radio, HardwareRadio):
        radio.hold_gain()


def with_imposed_channel(radio: Radio, settings: Settings, session_number: int = 1) -> Radio:
    """The BS's radio behind the channel that the settings impose, if they do."""
    if (profile := imposed_profile(settings)) is None:
        return radio
    from transceiver.emulator.imposed import ImposedChannel
    from transceiver.emulator.noise import session_seed

    config = phy_config(settings)
    quiet = (NOISE_SAMPLES + 2 * config.edge) * config.oversampling
    channel, seed = replace(settings.channel, profile=profile), session_seed(settings.run.seed, session_number)
    if not config.cycle:
        return ImposedChannel(radio, channel, seed, tuning_of(settings), quiet)
    stop = config.downlink.start - config.silence_ahead - config.edge
    start = stop - NOISE_SAMPLES - PULSE_REACH
    silent_slot = range(start * config.oversampling, stop * config.oversampling)
    return ImposedChannel(
        radio, channel, seed, tuning_of(settings), 0, silent_slot, config.lead_in * config.oversampling
    )


@contextmanager
def compiling_announced(settings: Settings, control: BsControl | UeControl) -> Iterator[None]:
    """Within this, the peer and any emulator are told when this end compiles, so that they go on waiting for it."""
    with ExitStack() as stack:
        stack.enter_context(compiling.announced(control.announce_compiling))
        if not is_hardware(device := settings.radio.device):
            stack.enter_context(announced_to_emulator(emulator_address(device), lambda: control.session_name))
        yield


@contextmanager
def radio_faults_end_session(enabled: bool = True) -> Iterator[None]:
    """A radio that has worked may work again once it has been closed and opened."""
    try:
        yield
    except LinkError as error:
        if enabled and error.stage == "radio":
            raise SessionLost("radio", str(error)) from None
        raise


@contextmanager
def session_radio(
    settings: Settings, role: Role, session: SessionId, control: BsControl | UeControl, has_worked: bool
) -> Iterator[Radio]:
    """The radio, which is silenced however the session ends. `control` is served while an emulator is awaited."""
    # Opening or silencing a radio should not wait for the compiler to load.
    from transceiver.link.user_equipment import compile_radio_path

    compile_radio_path(phy_config(settings))
    with radio_faults_end_session(has_worked):
        radio = open_radio(settings, role, tuning_of(settings), session, control.attend)
    if isinstance(radio, EmulatedRadio):
        radio.on_held_up = control.repeat
    with closing(radio):
        # Hardware has refused already, before it raised its gain.
        if settings.frame.cycle and not radio.info.timestamps:
            raise InputError(NO_CYCLE_WITHOUT_TIMESTAMPS.format(f"the {role.upper()}'s emulated radio"))
        try:
            yield InStep(radio, phy_config(settings).frame_samples) if isinstance(radio, EmulatedRadio) else radio
        except (SessionLost, KeyboardInterrupt) as error:
            if isinstance(radio, EmulatedRadio):
                radio.close(for_now=isinstance(error, SessionLost) or signals.stopped_by_the_system())
            raise
