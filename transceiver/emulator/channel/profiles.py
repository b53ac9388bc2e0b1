"""Channel profiles: which paths there are, before any random draw."""

import math
import os
import re
from pathlib import Path
from typing import Literal, NamedTuple

import numpy as np

from transceiver.emulator.channel.measured import MeasuredChannel, read_measured
from transceiver.emulator.channel.ray_file import SUFFIXES, RayFile, read_rays
from transceiver.emulator.channel.table import LOS_DOPPLER, ChannelTable, Tap, read_table
from transceiver.settings.keys import plain_name
from transceiver.settings.schema import ChannelSettings
from transceiver.settings.units import tidy
from transceiver.support.errors import InputError
from transceiver.support.files import is_json

LIGHT_M_S = 299_792_458.0

# 3GPP TS 36.104 annex B and TS 38.101-4 annex B.2.1: delays in ns, powers in dB.
# fmt: off
_FIXED = {
    "epa": ((0, 30, 70, 90, 110, 190, 410), (0, -1, -2, -3, -8, -17.2, -20.8)),
    "eva": ((0, 30, 150, 310, 370, 710, 1090, 1730, 2510), (0, -1.5, -1.4, -3.6, -0.6, -9.1, -7, -12, -16.9)),
    "etu": ((0, 50, 120, 200, 230, 500, 1600, 2300, 5000), (-1, -1, -1, 0, 0, 0, -3, -5, -7)),
    "tdla30": (
        (0, 10, 15, 20, 25, 50, 65, 75, 105, 135, 150, 290),
        (-15.5, 0, -5.1, -5.1, -9.6, -8.2, -13.1, -11.5, -11, -16.2, -16.6, -26.2),
    ),
    "tdlb100": (
        (0, 10, 20, 30, 35, 45, 55, 120, 170, 245, 330, 480),
        (0, -2.2, -0.6, -0.6, -0.3, -1.2, -5.9, -2.2, -0.8, -6.3, -7.5, -7.1),
    ),
    "tdlc300": (
        (0, 65, 70, 190, 195, 200, 240, 325, 520, 1045, 1510, 2595),
        (-6.9, 0, -7.7, -2.5, -2.4, -9.9, -8, -6.6, -7.1, -13, -14.2, -16),
    ),
}
# 3GPP TR 38.901 section 7.7.2: delays over the RMS delay spread, powers in dB. D and E begin with a line of sight.
_TDL = {
    "tdl-a": (
        (0, 0.3819, 0.4025, 0.5868, 0.461, 0.5375, 0.6708, 0.575, 0.7618, 1.5375, 1.8978, 2.2242, 2.1718,
         2.4942, 2.5119, 3.0582, 4.081, 4.4579, 4.5695, 4.7966, 5.0066, 5.3043, 9.6586),
        (-13.4, 0, -2.2, -4, -6, -8.2, -9.9, -10.5, -7.5, -15.9, -6.6, -16.7, -12.4,
         -15.2, -10.8, -11.3, -12.7, -16.2, -18.3, -18.9, -16.6, -19.9, -29.7),
    ),
    "tdl-b": (
        (0, 0.1072, 0.2155, 0.2095, 0.287, 0.2986, 0.3752, 0.5055, 0.3681, 0.3697, 0.57, 0.5283,
         1.1021, 1.2756, 1.5474, 1.7842, 2.0169, 2.8294, 3.0219, 3.6187, 4.1067, 4.279, 4.7834),
        (0, -2.2, -4, -3.2, -9.8, -1.2, -3.4, -5.2, -7.6, -3, -8.9, -9,
         -4.8, -5.7, -7.5, -1.9, -7.6, -12.2, -9.8, -11.4, -14.9, -9.2, -11.3),
    ),
    "tdl-c": (
        (0, 0.2099, 0.2219, 0.2329, 0.2176, 0.6366, 0.6448, 0.656, 0.6584, 0.7935, 0.8213, 0.9336,
         1.2285, 1.3083, 2.1704, 2.7105, 4.2589, 4.6003, 5.4902, 5.6077, 6.3065, 6.6374, 7.0427, 8.6523),
        (-4.4, -1.2, -3.5, -5.2, -2.5, 0, -2.2, -3.9, -7.4, -7.1, -10.7, -11.1,
         -5.1, -6.8, -8.7, -13.2, -13.9, -13.9, -15.8, -17.1, -16, -15.7, -21.6, -22.8),
    ),
    "tdl-d": (
        (0, 0, 0.035, 0.612, 1.363, 1.405, 1.804, 2.596, 1.775, 4.042, 7.937, 9.424, 9.708, 12.525),
        (-0.2, -13.5, -18.8, -21, -22.8, -17.9, -20.1, -21.9, -22.9, -27.8, -23.6, -24.8, -30, -27.7),
    ),
    "tdl-e": (
        (0, 0, 0.5133, 0.544, 0.563, 0.544, 0.7112, 1.9092, 1.9293, 1.9589, 2.6426, 3.7136, 5.4524, 12.0034, 20.6519),
        (-0.03, -22.03, -15.8, -18.1, -19.8, -22.9, -22.4, -18.6, -20.8, -22.6, -22.3, -25.6, -20.2, -29.8, -29.2),
    ),
}
# fmt: on
# Metres between masts, and from the track to a mast (TS 36.104 annex B.3, TS 36.101 annex B.3A).
TRACKS = {"hst": (1000.0, 50.0), "hst-tunnel": (300.0, 2.0), "hst-sfn": (1000.0, 50.0)}
_NAMES = ("paper", "awgn", "flat", *_FIXED, *_TDL, *TRACKS)
# The masts of hst-sfn.
_MAX_MODEL_PATHS = 4
_BY_PLAIN_NAME = {plain_name(name): name for name in _NAMES}
# Such as EVA70 and TDLC300-100, whose last number is the highest Doppler in Hz.
_WITH_DOPPLER = re.compile(r"(e(?:pa|va|tu)[-_ ]?|tdl[-_ ]?(?:a30|b100|c300)[-_ ])(\d{1,5}) ?(?:hz)?", re.ASCII)


class Profile(NamedTuple):
    """What a channel is drawn from.

    Attributes:
        kind: `taps` is drawn from `taps` alone; the others have a model of their own.
        taps: for the kind `taps`.
        max_doppler_hz: the Doppler shift at the UE's speed.
        longest_delay_s: from the first path to the last, at most.
        sample_s: the length of an AFDM sample.
        measured: for the kind `taps`, frames to play back in place of `taps`.
        unused_columns, warnings: of a channel table.
        rays: for the kind `taps`, each user's and antenna's own in place of `taps`.
        model_paths: how many the other kinds have, at most.
        doppler_step_hz: if the paper's Dopplers are whole multiples of something, that.
    """

    kind: Literal["paper", "paper-fractional", "awgn", "taps", "hst", "hst-tunnel", "hst-sfn"]
    taps: tuple[Tap, ...]
    max_doppler_hz: float
    longest_delay_s: float
    sample_s: float
    measured: MeasuredChannel | None = None
    unused_columns: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()
    rays: RayFile | None = None
    model_paths: int = _MAX_MODEL_PATHS
    doppler_step_hz: float = 0.0

    @property
    def paths(self) -> int:
        """How many paths a draw has, at most."""
        if self.measured:
            return round(self.longest_delay_s / self.measured.tap_spacing_s) + 1
        if self.rays:
            return max(len(user.delays_s) for user in self.rays.users)
        return len(self.taps) or self.model_paths

    @property
    def has_whole_delays(self) -> bool:
        """Whether every path is sure to lie on an AFDM sample."""
        return self.kind in ("paper", "awgn", "hst", "hst-tunnel")

    @property
    def fades(self) -> bool:
        """Whether any of its taps is a Rayleigh one."""
        return any(tap.doppler_hz is None for tap in self.taps)

    @property
    def fastest_hz(self) -> float:
        """The highest Doppler that any path can have."""
        if self.taps:
            return max(map(self.highest_doppler_hz, self.taps))
        return 0.0 if self.kind == "awgn" else self.max_doppler_hz

    def highest_doppler_hz(self, tap: Tap) -> float:
        if tap.doppler_hz is not None:
            return abs(tap.doppler_hz)
        return self.max_doppler_hz if tap.max_doppler_hz is None else tap.max_doppler_hz


def standard_name(profile: str) -> str | None:
    """The standard profile that this names, however it is spelt."""
    if match := _WITH_DOPPLER.fullmatch(tidy(profile).lower()):
        return f"{(base := plain_name(match[1]))}{'-' * base.startswith('tdl')}{int(match[2])}"
    return _BY_PLAIN_NAME.get(plain_name(profile))


def sets_its_doppler(profile: str) -> bool:
    """Whether it is a name that carries a Doppler, or a file of rays. `channel.speed` does not apply to those."""
    return bool(_WITH_DOPPLER.fullmatch(tidy(profile).lower())) or Path(profile).suffix.lower() in SUFFIXES


def load_profile(
    channel: ChannelSettings, frequency_hz: float, sample_s: float, offset_hz: float = 0.0, spacing_hz: float = 0.0
) -> Profile:
    """The profile of `channel` at this carrier. The paper's delays are in AFDM samples of `sample_s`.

    `offset_hz` is where the carrier lies in the samples that will be delayed. A delay rotates it, so the phases that
    a table gives are advanced by as much. `spacing_hz` is the subcarriers', which whole Dopplers need.
    """
    name, doppler = standard_name(channel.profile), channel.speed * frequency_hz / LIGHT_M_S
    if match := _WITH_DOPPLER.fullmatch(name or ""):
        name, doppler = plain_name(match[1]), float(match[2])
    if name == "paper":
        return _paper_profile(channel, doppler, sample_s, spacing_hz * channel.integer_doppler)
    if name == "hst-sfn":
        return Profile("hst-sfn", (), doppler, 2 * TRACKS[name][0] / LIGHT_M_S, sample_s)
    if name in ("awgn", "hst", "hst-tunnel"):
        return Profile(name, (), doppler, 0.0, sample_s)  # type: ignore[arg-type]
    if name is None and Path(channel.profile).suffix.lower() in SUFFIXES:
        return _ray_profile(Path(channel.profile), sample_s, offset_hz)
    if name is None and is_json(Path(channel.profile)):
        measured = read_measured(Path(channel.profile))
        return Profile("taps", (), measured.fastest_hz, measured.longest_delay_s, sample_s, measured)
    if name == "flat":
        table = ChannelTable([Tap(0.0, 0.0, None)])
    elif name in _FIXED:
        table = ChannelTable([Tap(1e-9 * delay, level, None) for delay, level in zip(*_FIXED[name], strict=True)])
    elif name in _TDL:
        taps = [Tap(channel.delay_spread * delay, level, None) for delay, level in zip(*_TDL[name], strict=True)]
        if name in ("tdl-d", "tdl-e"):
            taps[0] = taps[0]._replace(doppler_hz=LOS_DOPPLER * doppler)
        table = ChannelTable(taps)
    elif Path(channel.profile).suffix or os.path.lexists(channel.profile):
        table = read_table(Path(channel.profile), doppler, channel.delay_spread)
    else:
        raise InputError(
            f"channel.profile cannot be {channel.profile!r}. Give one of {', '.join(_NAMES)}, a name with a "
            "Doppler such as eva70 or tdlc300-100, or a CSV, .npz or .mat file."
        )
    first = min(tap.delay_s for tap in table.taps)
    shifted = tuple(_placed(tap, tap.delay_s - first, offset_hz) for tap in table.taps)
    longest = max(tap.delay_s for tap in shifted)
    return Profile("taps", shifted, doppler, longest, sample_s, None, table.unused, table.warnings)


def _paper_profile(channel: ChannelSettings, doppler_hz: float, sample_s: float, step_hz: float) -> Profile:
    longest_s, warnings = (channel.paths - 1 + channel.fractional) * sample_s, []
    # A speed in round figures gives a Doppler that is only nearly whole.
    whole_hz = step_hz * math.floor(1.01 * doppler_hz / step_hz) if step_hz else doppler_hz
    if doppler_hz and not whole_hz:
        warnings.append(
            f"every whole Doppler is 0, since the highest of {doppler_hz:.0f} Hz is under a subcarrier spacing. "
            f"For one spacing, give --speed {3.6 * channel.speed * step_hz / doppler_hz:.0f}km/h."
        )
    profile = Profile("paper-fractional" if channel.fractional else "paper", (), whole_hz, longest_s, sample_s)
    return profile._replace(warnings=tuple(warnings), model_paths=channel.paths, doppler_step_hz=step_hz)


def _ray_profile(path: Path, sample_s: float, offset_hz: float) -> Profile:
    users, unused = read_rays(path)
    placed = (each._replace(gains=each.gains * np.exp(2j * np.pi * offset_hz * each.delays_s)) for each in users)
    fastest_hz = max(float(np.abs(each.dopplers_hz).max()) for each in users)
    longest_s = max(float(each.delays_s.max()) for each in users)
    warnings = (f"{path}: the channel does not depend on {', '.join(map(repr, unused[:10]))}.",) if unused else ()
    return Profile("taps", (), fastest_hz, longest_s, sample_s, warnings=warnings, rays=RayFile(tuple(placed), unused))


def _placed(tap: Tap, delay_s: float, offset_hz: float) -> Tap:
    phase = None if tap.phase_rad is None else tap.phase_rad + 2 * math.pi * offset_hz * delay_s
    return tap._replace(delay_s=delay_s, phase_rad=phase)
