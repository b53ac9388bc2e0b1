"""Every setting, with its type, unit, limits and meaning. Numbers are in Hz, s, m/s and dB.

The sections that the signal path may know are in phy/parameters.py.
"""

from typing import Annotated, Literal

from msgspec import field
from msgspec.structs import replace

from transceiver.phy.parameters import (
    MAX_ANTENNAS,
    FrameSettings,
    LinkSettings,
    Section,
    WaveformSettings,
    about,
    about_each_user,
)
from transceiver.support.plugin_files import is_plugin

FORMAT = 1
_SWEEP_REDRAW = 4
ENDLESS = 10**9
"""The `run.frames` of a run that lasts until its file has arrived, or until it is stopped."""
Reference = Literal["internal", "external", "gpsdo"]


class RunSettings(Section, frozen=True):
    frames: Annotated[int, about("Frames to count once the link is up.", low=1, high=ENDLESS)] = 500
    seed: Annotated[int, about("Seeds the data and the emulator.", low=0, high=2**63 - 1)] = 1
    realtime: Annotated[bool, about("The emulator follows the wall clock. Otherwise it runs in lock-step.")] = False
    priority: Annotated[
        bool, about("On a real clock, ask the system for real-time priority and for cores that stay awake.")
    ] = True
    patience: Annotated[
        int, about("The run fails when the link has not worked for this many frames.", low=60, high=10**9)
    ] = 150
    wait: Annotated[float, about("How long to wait for the others to start, or to come back.", "s", 0.1, 86400)] = 90.0
    timeout: Annotated[float, about("A peer or radio that is silent this long ends the session.", "s", 0.1, 86400)] = (
        10.0
    )


class RadioSettings(Section, frozen=True):
    """These and `ControlSettings` belong to one host."""

    device: Annotated[
        str, about("emulator[:HOST:PORT], usrp:serial=S, usrp:addr=IP, pluto:ip:HOST, pluto:serial=S or soapy:ARGS.")
    ] = "emulator"
    transmit: Annotated[bool, about("Let hardware transmit. It needs --frequency. A file cannot set it.")] = False
    frequency: Annotated[float, about("The centre of the signal.", "Hz", 1e6, 1e11)] = 4e9
    oversampling: Annotated[
        int, about("Radio samples per AFDM sample. From 3 up the signal avoids DC.", low=2, high=16)
    ] = 4
    backoff: Annotated[float, about("Mean transmit power below full scale.", "dB", 0, 60)] = 12.0
    tx_gain: Annotated[
        float | None, about("A gain, not an attenuation. Auto: the lowest; nominal on the emulator.", "dB", -200, 100)
    ] = None
    rx_gain: Annotated[
        float | None,
        about("Receive gain. Auto: the calibration's, else found at start-up; 0 on the emulator.", "dB", -200, 100),
    ] = None
    calibration: Annotated[
        str | None,
        about("A file from `afdm calibrate`, or `off`. Auto: loopback calibrates if it needs to."),
    ] = None
    antenna: Annotated[str | None, about("The port to receive on. Auto: TX/RX on a USRP.")] = None
    attenuation: Annotated[
        float | None, about("Of the cable between the radios, which limits --tx-gain. Auto: no cable.", "dB", 0, 200)
    ] = None
    full_power: Annotated[
        float | None, about("The output at the highest gain. Auto: 7 on a PlutoSDR, else 20.", "dBm", -50, 60)
    ] = None
    impose_channel: Annotated[
        str | None, about("A profile that the BS imposes on a flat cable, at --speed and --snr. Auto: none.")
    ] = None
    antennas: Annotated[int, about("At the BS. They share the transmit power.", low=1, high=MAX_ANTENNAS)] = 1
    lead_in: Annotated[
        float, about("Zeros before each burst, in which the transmitter settles. The BS sets it for all.", "s", 0, 5e-3)
    ] = 0.0
    clock_source: Annotated[
        Reference | None, about("Of a USRP's 10 MHz reference. Auto: as the driver opens it, which is internal.")
    ] = None
    time_source: Annotated[Reference | None, about("Of a USRP's pulse per second. Auto: as the driver opens it.")] = (
        None
    )


class ControlSettings(Section, frozen=True):
    address: Annotated[str, about("Where the BS listens and the UE connects.")] = "tcp://127.0.0.1:5701"
    keys: Annotated[str | None, about("A file from `afdm keys`, the same at both ends. Auto: none.")] = None
    insecure: Annotated[bool, about("Listen beyond this host without keys. A file cannot set it.")] = False


class ChannelSettings(Section, frozen=True):
    profile: Annotated[str, about("A standard profile, a CSV, .npz or .mat file, or a measured channel.")] = "paper"
    snr: Annotated[float, about("Es/N0 per subcarrier, averaged over channel draws.", "dB", -100, 200)] = 20.0
    uplink_snr: Annotated[float | None, about("Auto: the same as `snr`.", "dB", -100, 200)] = None
    speed: Annotated[float, about("Sets the highest Doppler.", "m/s", 0, 10_000)] = 625 / 3.6
    redraw: Annotated[
        int | None,
        about(
            "Frames between independent draws. 0 keeps one running. Auto: 1; with a cycle 0, or 4 in a sweep.",
            low=0,
            high=10**9,
        ),
    ] = None
    fractional: Annotated[bool, about("Add 0 to 1 sample, at random, to each delay of `paper`.")] = False
    paths: Annotated[int, about("Of `paper`, one sample apart.", low=1, high=256)] = 3
    integer_doppler: Annotated[bool, about("Each Doppler of `paper` is a whole number of subcarrier spacings.")] = False
    delay_spread: Annotated[float, about("Scales the delays of TDL profiles and normalised tables.", "s", 0, 1e-4)] = (
        300e-9
    )
    frontend: Annotated[Literal["ideal", "usrp", "pluto"], about("The starting values of `[frontend]`.")] = "ideal"
    timing_offset: Annotated[
        float, about("The UE's counter ahead of the BS's, in AFDM samples.", low=-1e9, high=1e9)
    ] = 0.0
    frequency_offset: Annotated[
        float, about("The UE's carrier above the BS's, apart from crystals.", "Hz", -1e8, 1e8)
    ] = 0.0
    interferer: Annotated[
        float | None, about("A tone in the band, over the mean signal. Auto: none.", "dB", -100, 60)
    ] = None
    correlation: Annotated[
        Literal["low", "medium", "high"], about("Of a fading tap between the BS's antennas, as in TS 36.101 B.2.3.")
    ] = "low"
    user_loss: Annotated[str | None, about_each_user("Each UE's extra path loss, such as `0dB 10dB`. Auto: none.")] = (
        None
    )
    user_speed: Annotated[
        str | None, about_each_user("Each UE's speed, such as `3km/h 30km/h`. Auto: all at `speed`.")
    ] = None
    user_delay: Annotated[str | None, about_each_user("Each UE's extra delay, such as `0us 5us`. Auto: none.")] = None


class FrontendSettings(Section, frozen=True):
    """Each radio draws its own faults within these figures. Auto takes the figure from `channel.frontend`."""

    ppm: Annotated[float | None, about("Each crystal is drawn within ± this.", "ppm", 0, 500)] = None
    bs_ppm: Annotated[float | None, about("Sets the BS's crystal error outright.", "ppm", -500, 500)] = None
    ue_ppm: Annotated[float | None, about("Sets the UE's crystal error outright.", "ppm", -500, 500)] = None
    drift: Annotated[float | None, about("Each crystal wanders by ± this over five minutes.", "ppm", 0, 50)] = None
    random_start: Annotated[bool | None, about("A random phase at each tune, and a fractional timing offset.")] = None
    phase_noise: Annotated[float | None, about("RMS, of each synthesiser.", "deg", 0, 30)] = None
    phase_walk: Annotated[
        float | None, about("The random walk of each radio's phase: its RMS change in 1 ms.", "deg/sqrt(ms)", 0, 30)
    ] = None
    tx_settling: Annotated[
        float | None, about("The time constant with which a burst's amplitude rises from its start.", "s", 0, 1e-3)
    ] = None
    amplifier_backoff: Annotated[
        float | None, about("Mean power below the saturation of a Rapp amplifier. Auto: no amplifier.", "dB", -10, 60)
    ] = None
    nominal_tx_gain: Annotated[
        float | None, about("The --tx-gain that gives `channel.snr`, to rehearse a radio's gains.", "dB", -200, 100)
    ] = None
    filter_corner: Annotated[
        float | None,
        about("Of the analogue filters, over the sample rate. 0 leaves them out.", low=0, high=10),
    ] = None
    filter_ripple: Annotated[float | None, about("RMS ripple of each chain's response.", "dB", 0, 6)] = None
    filter_mismatch: Annotated[bool | None, about("False gives each radio's transmitter its receiver's filter.")] = None
    dc_offset: Annotated[float | None, about("Relative to full scale. −200 is none.", "dB", -200, 0)] = None
    iq_image: Annotated[float | None, about("The image, relative to the signal. −200 is none.", "dB", -200, -6)] = None
    bits: Annotated[int | None, about("Of the converters, which also clip. 0 leaves them out.", low=0, high=16)] = None
    leakage: Annotated[
        float | None, about("Own transmitter over the peer's mean signal. −200 is none.", "dB", -200, 40)
    ] = None
    latency: Annotated[float | None, about("Of each stream, between host and antenna.", "s", 0, 0.2)] = None
    timestamps: Annotated[bool | None, about("Whether a radio's two streams share one counter.")] = None
    stream_offset: Annotated[float | None, about("Without them, the counters differ by up to ± this.", "s", 0, 0.1)] = (
        None
    )
    loss_interval: Annotated[
        float | None, about("Mean time between silent losses in each stream. 0 is never.", "s", 0, 1e9)
    ] = None
    slips: Annotated[
        str | None, about("Planned losses as STREAM@FRAME:SAMPLES, such as `ue.rx@60:137 bs.tx@90:8`.")
    ] = None
    mirrored: Annotated[bool | None, about("The UE has I and Q swapped.")] = None


class ExperimentSettings(Section, frozen=True):
    """For `afdm sweep` alone. All but `direction` need its block model."""

    direction: Annotated[Literal["downlink", "uplink"], about("Whose errors a sweep counts.")] = "downlink"
    frame: Annotated[
        Literal["link", "paper"], about("The link's frame, or the paper's: one pilot, and one matrix for all symbols.")
    ] = "link"
    knowledge: Annotated[Literal["estimated", "perfect"], about("What is known of the channel.")] = "estimated"
    strongest_atoms: Annotated[
        int | None, about("Keep this many atoms of the estimate. Auto: all.", low=1, high=2048)
    ] = None
    truncation: Annotated[
        int | None, about("k_v: keep this many diagonals on each side of a path's peak. Auto: all.", low=0, high=2048)
    ] = None


class Settings(Section, frozen=True):
    run: RunSettings = field(default_factory=RunSettings)
    waveform: WaveformSettings = field(default_factory=WaveformSettings)
    frame: FrameSettings = field(default_factory=FrameSettings)
    link: LinkSettings = field(default_factory=LinkSettings)
    radio: RadioSettings = field(default_factory=RadioSettings)
    control: ControlSettings = field(default_factory=ControlSettings)
    channel: ChannelSettings = field(default_factory=ChannelSettings)
    frontend: FrontendSettings = field(default_factory=FrontendSettings)
    experiment: ExperimentSettings = field(default_factory=ExperimentSettings)


def with_redraw(channel: ChannelSettings, cycles: bool, in_sweep: bool = False) -> ChannelSettings:
    """With `redraw` filled in. A tracker with memory needs a channel that runs on, and a sweep needs many draws."""
    usual = (_SWEEP_REDRAW if in_sweep else 0) if cycles else 1
    return replace(channel, redraw=usual) if channel.redraw is None else channel


def plugins_of(settings: Settings) -> list[str]:
    link = settings.link
    names = settings.waveform.kind, link.estimator, link.predictor, link.precoder, link.detector
    return [name for name in names if is_plugin(name)]


def is_off(name: str | None) -> bool:
    """Whether a setting that names a file or a profile has been turned off, and not just left unset."""
    return name is not None and name.lower() in ("off", "none")


def snr_db(channel: ChannelSettings, uplink: bool) -> float:
    """The SNR that is set for one direction."""
    return channel.uplink_snr if uplink and channel.uplink_snr is not None else channel.snr
