"""The figures of each front-end preset, and the planned sample losses. docs/emulator.md gives their sources."""

import re
from typing import NamedTuple

import msgspec

from transceiver.settings.schema import Settings
from transceiver.settings.units import tidy
from transceiver.support.errors import InputError

NONE_DB = -200.0


class Impairments(NamedTuple):
    """`FrontendSettings`, with every figure filled in. The defaults are an ideal radio."""

    ppm: float = 0.0
    bs_ppm: float | None = None
    ue_ppm: float | None = None
    drift: float = 0.0
    random_start: bool = False
    phase_noise: float = 0.0
    phase_walk: float = 0.0
    tx_settling: float = 0.0
    amplifier_backoff: float | None = None
    nominal_tx_gain: float = 0.0
    filter_corner: float = 0.0
    filter_ripple: float = 0.0
    filter_mismatch: bool = True
    dc_offset: float = NONE_DB
    iq_image: float = NONE_DB
    bits: int = 0
    leakage: float = NONE_DB
    latency: float = 0.0
    timestamps: bool = True
    stream_offset: float = 0.0
    loss_interval: float = 0.0
    slips: str = ""
    mirrored: bool = False

    @property
    def needs_calibration(self) -> bool:
        """Whether the two directions have different filters."""
        return self.filter_mismatch and bool(self.filter_corner or self.filter_ripple)


_AD936X = Impairments(
    random_start=True,
    phase_noise=1.0,
    filter_corner=0.7,
    filter_ripple=0.25,
    dc_offset=-50.0,
    bits=12,
    leakage=10.0,
)
_PRESETS = {
    "ideal": Impairments(),
    "usrp": _AD936X._replace(ppm=2.0, drift=0.02, phase_walk=0.5, tx_settling=5e-6, iq_image=-35.0, latency=0.25e-3),
    "pluto": _AD936X._replace(
        ppm=25.0,
        drift=0.2,
        phase_walk=1.0,
        iq_image=-50.0,
        latency=17e-3,
        timestamps=False,
        stream_offset=2e-3,
        loss_interval=300.0,
    ),
}


def impairments_of(settings: Settings) -> Impairments:
    """The preset that `channel.frontend` names, changed by what `[frontend]` sets."""
    given = {name: value for name, value in msgspec.structs.asdict(settings.frontend).items() if value is not None}
    return _PRESETS[settings.channel.frontend]._replace(**given)


def planned_slips(text: str) -> list[tuple[str, float, int]]:
    """`frontend.slips` as (stream, frames since the emulator started, radio samples lost)."""
    slips = []
    for item in re.findall(r"[^\s,;]+", tidy(text).lower()):
        match = re.fullmatch(r"((?:bs|ue[1-7]?)\.[rt]x)@(\d{1,9}(?:\.\d+)?):(\d{1,7})", item, re.ASCII)
        if match is None:
            raise InputError(
                f"frontend.slips cannot hold {item!r}. Write STREAM@FRAME:SAMPLES, such as ue.rx@60:137, where "
                "STREAM is bs.tx, bs.rx, ue.tx or ue.rx. Further users are ue1, ue2 and so on."
            )
        slips.append((match[1], float(match[2]), int(match[3])))
    return slips
