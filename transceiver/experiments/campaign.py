"""A campaign: the points to measure, on which engine, and when to stop."""

import hashlib
import itertools
import math
import warnings
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from msgspec import Struct
from msgspec.structs import replace

from transceiver.dsp.frontend.band import PULSE_REACH
from transceiver.emulator.channel.profiles import standard_name
from transceiver.emulator.channel.users import check_users
from transceiver.experiments.axes import MAX_POINTS, column
from transceiver.experiments.key_use import INCIDENTAL, Engine, changed_keys, require_engine, unused_keys, values_of
from transceiver.experiments.paper_frame import has_pilots_among_data, row_bits
from transceiver.link.payload import packings
from transceiver.radio.tuning import imposed_profile
from transceiver.runtime.calibration import calibration_of
from transceiver.runtime.resolve import advice, profile_of, resolve
from transceiver.settings.keys import KEYS
from transceiver.settings.load import changed
from transceiver.settings.phy_config import phy_config
from transceiver.settings.schema import Settings, plugins_of
from transceiver.support.errors import InputError, InputWarning
from transceiver.support.files import reading
from transceiver.support.plugin_files import is_plugin, is_plugin_file, split
from transceiver.traffic.packets import Packing

MAX_TAP_SAMPLES = 1 << 27
"""Taps times a burst's AFDM samples. The block model holds 16 bytes for each."""

_SIZES = ("radio.antennas", "link.users")
# What the BS can change between two frames. The UE need know only the order of the waveforms.
_RADIO_AXES = (
    "radio.tx_gain",
    "channel.snr",
    "radio.antennas",
    "waveform.kind",
    "waveform.c1",
    "waveform.c2",
    "waveform.doppler_bins",
    "link.precoder",
    "link.estimator",
    "link.omp_atoms",
    "link.solver",
    "link.predict",
)


class Point(Struct, frozen=True):
    """One row of the results: its leading columns, and its resolved settings. `run.frames` is its budget.

    `advice` is against settings that will probably spoil its result, and `remarks` say how its input was read. `asked`
    are its settings before they were resolved, and `campaign` tells its sweep from any other.
    """

    labels: dict[str, Any]
    settings: Settings
    advice: tuple[str, ...] = ()
    remarks: tuple[str, ...] = ()
    asked: Settings = Settings()
    campaign: str = ""

    def uses_plugin_of(self, failure: str) -> bool:
        """Whether the message of a PluginError names one of this point's."""
        return any(failure.startswith(f"the plug-in {name} ") for name in plugins_of(self.settings))


class Campaign(Struct, frozen=True):
    """`precision` is the half-width of the BER's interval, over the BER, at which a point may stop."""

    engine: Engine
    precision: float
    points: list[Point]
    swept: dict[str, list[Any]] = {}


def signature(settings: Settings, *ignored: str) -> tuple[Any, ...]:
    """A value that is equal for settings which differ only in the keys `ignored`."""
    return tuple(value for name, value in values_of(settings).items() if name not in ignored)


def plan_campaign(
    base: Settings, axes: Mapping[str, list[Any]], engine: Engine, precision: float, resumed: bool = False
) -> Campaign:
    """Every combination of the `axes`. Raises InputError if any of them cannot run, or if an axis does nothing.

    A campaign that is `resumed` only gets a warning for such an axis, since an earlier version may have taken it.
    """
    if not 0 <= precision <= 1:
        raise InputError(f"--precision cannot be {precision:g}. Give a share from 0 to 1, such as 0.1 for ±10 %.")
    swept = {name: values for name, values in axes.items() if len(values) > 1}
    if (count := math.prod(map(len, swept.values()))) > MAX_POINTS:
        raise InputError(f"this sweep has {count:,} points, and the limit is {MAX_POINTS:,}. Split it.")
    if engine == "radio" and (fixed := [name for name in swept if name not in _RADIO_AXES]):
        raise InputError(f"{fixed[0]} cannot be swept on radios. These can: {', '.join(_RADIO_AXES)}.")
    if engine == "radio" and any(map(is_plugin, swept.get("waveform.kind", ()))):
        raise InputError("on radios a plug-in's waveform cannot alternate with others. Give it a sweep of its own.")
    base = changed(base, {name: values[0] for name, values in axes.items()}, exact=True)
    sizes = _SIZES if base.radio.antennas > 1 or "radio.antennas" in swept else ()
    shown = dict.fromkeys([_level(swept, engine), *swept, *sizes, "link.precoder"])
    asked = _with_an_antenna_for_each_user([changed(base, each, exact=True) for each in combinations(swept, engine)])
    points, title = [], _title(base, swept, engine, precision)
    for own, unused in zip(asked, unused_keys(asked, engine, {} if resumed else axes), strict=True):
        typed, settings = values_of(own), runnable(_for_its_waveform(own, swept.get("waveform.kind", ())), engine)
        labels, remarks = {column(name): typed[name] for name in shown}, (*unused, *_replayed(settings, engine))
        points.append(Point(labels, settings, _advice(settings, engine), remarks, own, title))
    antennas, users = (max(values_of(settings)[name] for settings in asked) for name in _SIZES)
    for point in points:
        check_users(point.settings, imposed_profile(point.settings), antennas, users)
    return Campaign(engine, float(precision), points, swept)


def combinations(swept: Mapping[str, list[Any]], engine: Engine) -> list[dict[str, Any]]:
    """Each point's swept values, in the order of the rows. The level changes fastest, so a curve is a run of them."""
    names = sorted(swept, key=lambda name: name == _level(swept, engine))
    return [dict(zip(names, values, strict=True)) for values in itertools.product(*(swept[name] for name in names))]


def without_folder(value: Any) -> Any:
    """A setting's value, with only the name of a file. That stays the same when the file is moved."""
    return Path(value).name if isinstance(value, str) else value


def _level(swept: Mapping[str, list[Any]], engine: Engine) -> str:
    return "radio.tx_gain" if engine == "radio" and "channel.snr" not in swept else "channel.snr"


def _title(base: Settings, swept: Mapping[str, list[Any]], engine: Engine, precision: float) -> str:
    """What is swept, and every other setting that is not at its default."""
    values, others = values_of(base), (name for name in changed_keys(base) if name not in swept)
    fixed = (
        f"{name}={without_folder(values[name]) if KEYS[name].kind is str else KEYS[name].show(values[name])}"
        for name in others
        if not name.startswith((*INCIDENTAL, "radio.device"))
    )
    return "; ".join([f"{engine} over {' '.join(sorted(swept)) or 'nothing'}", f"precision={precision:g}", *fixed])


def _for_its_waveform(settings: Settings, kinds: Sequence[str]) -> Settings:
    """Where waveforms are compared, c1 and c2 are AFDM's alone, and the Doppler bins are those of OTFS."""
    owners = {"waveform.c1": "afdm", "waveform.c2": "afdm", "waveform.doppler_bins": "otfs"}
    others = [name for name, kind in owners.items() if kind in kinds and kind != settings.waveform.kind]
    return changed(settings, dict.fromkeys(others))


def _with_an_antenna_for_each_user(asked: list[Settings]) -> list[Settings]:
    """If both numbers are swept, the pairs that cannot run are left out, unless one of the numbers would go too."""
    sizes = {(settings.radio.antennas, settings.link.users) for settings in asked}
    possible = {(antennas, users) for antennas, users in sizes if users <= antennas}
    if possible == sizes or any({size[at] for size in possible} != {size[at] for size in sizes} for at in (0, 1)):
        return asked
    warnings.warn("the points with more users than antennas are left out.", InputWarning, stacklevel=1)
    return [settings for settings in asked if (settings.radio.antennas, settings.link.users) in possible]


def _advice(settings: Settings, engine: Engine) -> tuple[str, ...]:
    if engine == "radio" and not imposed_profile(settings):
        return ()
    if settings.experiment.frame == "link":
        return tuple(advice(settings))
    allowed, doppler = settings.link.max_doppler, profile_of(settings).fastest_hz
    if allowed is None or doppler <= 1.05 * allowed or settings.experiment.knowledge == "perfect":
        return ()
    return (f"the channel's Doppler of {doppler:.0f} Hz is beyond link.max_doppler. Set that to auto.",)


def _replayed(settings: Settings, engine: Engine) -> list[str]:
    """A remark if a measured channel has fewer frames than the point may run."""
    imposed = imposed_profile(settings)
    measured = profile_of(settings, imposed).measured if engine != "radio" or imposed else None
    if measured is None or not 0 < len(measured.frames) * (settings.channel.redraw or 0) < settings.run.frames:
        return []
    return [
        f"the measured channel has {len(measured.frames):,} frames, which are played again and again. The interval is "
        "for those frames, and not for the place where they were measured. For that, lower --frames to as many."
    ]


def runnable(settings: Settings, engine: Engine) -> Settings:
    """The resolved settings. Raises InputError if the engine cannot run them."""
    require_engine(settings, engine)
    paper = settings.experiment.frame == "paper"
    settings = _resolved_for_paper(settings) if paper else resolve(settings, in_sweep=True)
    if engine == "block":
        _check_block_size(settings)
    # These raise if a burst is too short for a packet.
    counted_bits(settings)
    if engine != "block" and settings.link.fec:
        packings(phy_config(settings), fec=True)
    # A worker on a cluster has another working folder.
    if not standard_name(settings.channel.profile):
        settings = changed(settings, {"channel.profile": str(Path(settings.channel.profile).absolute())})
    if calibration_of(settings):
        path = Path(settings.radio.calibration or "").absolute()
        settings = replace(settings, radio=replace(settings.radio, calibration=str(path)))
    return settings


def _resolved_for_paper(settings: Settings) -> Settings:
    """The grid stays at auto, which here means the true channel's. So does the root, which has to suit that grid."""
    link, config = settings.link, phy_config(settings)
    # This frame has no lead, so none can be too short.
    lead = max(config.lead, config.shortest_gap) / config.rate_hz
    frame = replace(settings.frame, cycle=None)
    resolved = resolve(replace(settings, frame=frame, link=replace(link, lead=lead)), in_sweep=True)
    return replace(
        resolved,
        waveform=replace(resolved.waveform, pilot_root=settings.waveform.pilot_root),
        link=replace(resolved.link, lead=link.lead, taps=link.taps, max_doppler=link.max_doppler),
    )


def _check_block_size(settings: Settings) -> None:
    """A path between two samples can fill the estimator's window, and the pulse's tails on both sides of it."""
    config = phy_config(settings)
    taps, burst = config.taps + 4 * PULSE_REACH, max(config.uplink.length, config.downlink.length)
    if taps * burst > MAX_TAP_SAMPLES and not profile_of(settings).has_whole_delays:
        raise InputError(
            f"{taps} taps times a burst of {burst:,} samples is over the block model's limit of "
            f"{MAX_TAP_SAMPLES:,}. Lower link.taps, or shorten the bursts."
        )


def counted_bits(settings: Settings) -> int:
    """Those of one frame and user in which errors are counted. With the code, they are the payload of its packets."""
    config, direction = phy_config(settings), settings.experiment.direction
    bits = config.schedule.pooled(direction).bits
    if settings.experiment.frame == "paper":
        direction, bits = "downlink", settings.frame.downlink_symbols * row_bits(settings)
    return Packing(direction, bits, fec=True).payload_bits if settings.link.fec else bits


def airtime_s(settings: Settings) -> float:
    """Of one frame. The paper's is each user's pilot and the data symbols, which in the uplink also take turns."""
    config = phy_config(settings)
    if settings.experiment.frame == "paper":
        turns = config.users if settings.experiment.direction == "uplink" else 1
        pilots = 0 if has_pilots_among_data(settings) else config.users
        return (pilots + turns * settings.frame.downlink_symbols) * config.waveform.length / config.rate_hz
    return config.airtime_s


def file_digests(points: list[Settings]) -> dict[str, str]:
    """The SHA-256 of each plug-in, channel and calibration file that resolved settings name."""
    paths = set()
    for settings in points:
        paths |= {split(name)[0] for name in plugins_of(settings) if is_plugin_file(name)}
        paths |= {Path(name or "") for name in (settings.channel.profile, settings.radio.calibration)}
    with reading(Path(), "Every worker needs that file at that path."):
        return {
            str(path): hashlib.sha256(path.read_bytes()).hexdigest() for path in sorted(paths) if path.is_absolute()
        }
