"""The result of a run, as it is written to JSON. docs/results.md defines each field."""

from collections.abc import Sequence
from typing import Literal

from msgspec import Struct

from transceiver.radio.base import RadioInfo
from transceiver.settings.schema import Settings
from transceiver.support.errors import Stage
from transceiver.traffic.counts import Data

FORMAT = 1


class Frames(Struct, frozen=True):
    planned: int
    delivered: int
    lost: int
    late: int
    fallback: int


class Slots(Struct, frozen=True):
    planned: int = 0
    delivered: int = 0
    lost: int = 0
    late: int = 0
    fallback: int = 0


class Direction(Struct, frozen=True):
    bits: int
    errors: int
    ber: float | None
    ber_ci95: tuple[float, float]
    ber_all: float | None
    goodput_bps: float
    snr_db: float | None
    noise_dbfs: float | None
    evm_db: float | None


class Percentiles(Struct, frozen=True):
    p50: float | None
    p99: float | None
    max: float | None


class Timing(Struct, frozen=True):
    realtime_factor: float | None
    turnaround_ms: Percentiles
    lead_s: float | None = None
    priority: dict[str, bool] = {}
    awake: bool | None = None


class Audit(Struct, frozen=True):
    symbols: int = 0
    loss_db_p95: float | None = None


class Diagnosis(Struct, frozen=True):
    stage: Stage
    message: str

    @property
    def aborts(self) -> bool:
        """Whether a fault outside the link ends the run, so that the frames in the air are lost."""
        return self.stage in ("control", "radio", "output")


class Outage(Struct, frozen=True):
    stage: Stage
    message: str
    after_frames: int
    duration_s: float | None = None


class EarlierRun(Struct, frozen=True):
    frames: Frames
    downlink: Direction
    uplink: Direction


class PredictionSummary(Struct, frozen=True):
    error_db: float | None
    unpredictable: int
    with_history: int
    measured_error_db: float | None = None


class Transmission(Struct, frozen=True):
    samples: int = 0
    clipped: int = 0
    papr_db: float | None = None
    out_of_band_db: float | None = None


class AntennaResult(Struct, frozen=True):
    mean_dbfs: float | None
    peak_dbfs: float | None
    phase_deg: float | None = None
    gain_db: float | None = None
    uncertainty_deg: float | None = None


class UserResult(Struct, frozen=True):
    frames: Frames
    slots: Slots
    downlink: Direction
    uplink: Direction
    prediction: PredictionSummary
    data: Data | None = None


class Result(Struct, frozen=True, kw_only=True):
    """What `run_link` returns, with the fields that `--json` writes.

    >>> import transceiver as tr
    >>> result = tr.run_link({"run.frames": 10, "channel.profile": "awgn"})
    >>> result
    Result(source='emulated', frames=10, lost=0, downlink_ber=0, uplink_ber=0, diagnosis=None)
    >>> result.downlink.bits
    51200
    """

    format: int = FORMAT
    version: str
    source: Literal["emulated", "hardware", "replay"]
    settings: Settings
    frames: Frames
    slots: Slots = Slots()
    downlink: Direction
    uplink: Direction
    timing: Timing
    audit: Audit
    diagnosis: Diagnosis | None
    stages: dict[str, int]
    prediction: PredictionSummary
    transmit: dict[str, Transmission]
    radios: dict[str, RadioInfo]
    calibrated: bool
    notes: list[str]
    imposed_channel: str | None = None
    data: Data | None = None
    sessions: int = 1
    outages: list[Outage] = []
    earlier_runs: list[EarlierRun] = []
    users: list[UserResult] = []
    antennas: list[AntennaResult] = []
    user: int | None = None

    @property
    def frames_on_air(self) -> int:
        """The planned frames, each counted once. `frames` counts each for every user."""
        return min((user.frames.planned for user in self.users), default=self.frames.planned)

    def __repr__(self) -> str:
        down, up = ("None" if each.ber is None else f"{each.ber:.3g}" for each in (self.downlink, self.uplink))
        return (
            f"Result(source={self.source!r}, frames={self.frames.planned}, lost={self.frames.lost}, "
            f"downlink_ber={down}, uplink_ber={up}, diagnosis={self.diagnosis and self.diagnosis.stage!r})"
        )


def ongoing(outages: Sequence[Outage]) -> Outage | None:
    """The one that has not ended, if there is one."""
    return outages[-1] if outages and outages[-1].duration_s is None else None
