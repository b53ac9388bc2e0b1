"""Runs every benchmark, and gathers the report."""

import copy
import platform
from collections.abc import Callable
from importlib.metadata import version
from typing import Literal

import numpy as np
from llvmlite.binding import get_host_cpu_name
from msgspec import Struct

from transceiver.dsp.frontend.reciprocity import Correction
from transceiver.experiments.bench.bands import BandTiming, time_bands
from transceiver.experiments.bench.estimation import EstimatorTiming, compare_estimators
from transceiver.experiments.bench.liquid import time_liquid
from transceiver.experiments.bench.paths import TimedLink, ViewAndRecordCost, time_frames, time_watching
from transceiver.experiments.bench.precoding import SolverTiming, compare_solvers
from transceiver.experiments.bench.receivers import ReceiverCosts, compare_receivers
from transceiver.experiments.bench.timing import Stopwatch, Times
from transceiver.phy.bursts import downlink_sounding
from transceiver.phy.config import PhyConfig
from transceiver.phy.downlink_receiver import UE_STAGE
from transceiver.radio.tuning import tuning_of
from transceiver.runtime.simulation import correction_for
from transceiver.settings.load import changed
from transceiver.settings.phy_config import phy_config
from transceiver.settings.schema import Settings
from transceiver.support.errors import InputError, LinkError
from transceiver.traffic.packets import Packing

FORMAT = 1
_LARGE_N = 1024
_MAX_LOSS_DB, _MAX_NMSE_GAP_DB = 0.05, 0.3


class PathTiming(Struct, frozen=True):
    """`ratio` is the mean time over that of what it is held against."""

    per_frame_us: Times
    ratio: float


class BenchReport(Struct, frozen=True, kw_only=True):
    """docs/performance.md says what each figure is."""

    format: int = FORMAT
    source: Literal["emulated"] = "emulated"
    settings: Settings
    host: dict[str, str]
    slp: dict[str, SolverTiming]
    sbl: dict[str, EstimatorTiming]
    airtime: dict[str, PathTiming]
    stages: dict[str, PathTiming]
    ue_baselines: dict[str, PathTiming]
    receivers: ReceiverCosts | None
    turnaround_us: Times
    turnaround_p99_over_lead: float
    reference_solve_us: float
    turnaround_p99_over_solve: float
    cost_per_sample_1024_over_64: dict[str, float]
    highest_sample_rate_hz: float
    bands: list[BandTiming]
    widest_band_hz: float | None
    view_and_record: ViewAndRecordCost | None
    fec_speed_over_air: float | None
    downlink_ber: float | None
    disagreements: list[str]


def run_bench(settings: Settings, say: Callable[[str], None]) -> BenchReport:
    """Time `run.frames` frames of `settings`. Raises LinkError if they give no link."""
    frames = max(settings.run.frames, 8)
    # The dense baselines grow with the cube of this.
    size = settings.link.users * settings.waveform.subcarriers
    bursts = max(3, min(frames // 4, 100 * 64**2 // size**2))
    say("Timing both ends.")
    time_frames(frames, whole := TimedLink(settings, frames, correction := correction_for(settings), bursts))
    watches, problems = copy.deepcopy(whole.watches), list(whole.problems)
    config, result = whole.link.config, whole.link.run()
    if result.diagnosis or "turnaround" not in watches:
        raise LinkError(
            result.diagnosis.stage if result.diagnosis else "no signal", "there is no link to time with these settings."
        )
    say("Timing the SLP solvers.")
    # The baselines and the cost are those of PSK.
    slp = compare_solvers(config, problems) if len(problems) > 1 and size <= 512 and not config.qam else {}
    is_usual = (config.waveform.n, config.antennas, config.constellation.order) == (64, 1, 4)
    solve_us = (slp if is_usual and slp else usual_solvers(settings.run.seed, frames))["osqp"].per_symbol_us.p50
    say("Timing the UE against a conventional receiver.")
    receivers = compare_receivers(settings, max(frames // 4, 8))
    say("Timing SBL.")
    sbl = compare_estimators(settings.run.seed, settings.channel.snr, frames)
    say(f"Timing N = 64 against N = {_LARGE_N}.")
    scaling = _scaling(settings.run.seed, max(frames // 8, 8))
    say("Timing wider bands.")
    bands = time_bands(settings.run.seed, max(frames // 40, 3))
    say("Timing the view, the recorder and the error correction.")
    watching, decoding = _watching(settings, frames, correction), time_decoding(settings, frames)
    against_air = {
        name: PathTiming(w.times(), w.times().mean / (1e6 * config.airtime_s)) for name, w in watches.items()
    }
    turnaround = against_air.pop("turnaround").per_frame_us
    airtime = {name: against_air.pop(name) for name in ("bs", "ue", "emulator")}
    return BenchReport(
        settings=settings,
        host={
            "processor": f"{platform.machine()} {get_host_cpu_name()}",
            "python": platform.python_version(),
            **{n: version(n) for n in ("numpy", "scipy", "numba", "osqp")},
        },
        slp=slp,
        sbl=sbl,
        airtime=airtime,
        stages=against_air,
        ue_baselines=_ue_baselines(config, watches[UE_STAGE], frames),
        receivers=receivers,
        turnaround_us=turnaround,
        turnaround_p99_over_lead=turnaround.p99 / (1e6 * config.least_lead_s),
        reference_solve_us=solve_us,
        turnaround_p99_over_solve=turnaround.p99 / solve_us,
        cost_per_sample_1024_over_64=scaling,
        highest_sample_rate_hz=tuning_of(settings).sample_rate / airtime["bs"].ratio,
        bands=bands,
        widest_band_hz=max((each.band_hz for each in bands if each.sustained), default=None),
        view_and_record=watching,
        fec_speed_over_air=decoding,
        downlink_ber=result.downlink.ber,
        disagreements=_disagreements(slp, sbl),
    )


def usual_solvers(seed: int, frames: int) -> dict[str, SolverTiming]:
    """On the default link's problems, so that hosts can be compared whatever the settings."""
    bursts = max(3, min(frames // 4, 100))
    time_frames(bursts, timed := TimedLink(changed(Settings(), {"run.seed": seed}), bursts, kept=bursts))
    return compare_solvers(timed.link.config, list(timed.problems))


def _watching(settings: Settings, frames: int, correction: Correction | None) -> ViewAndRecordCost | None:
    """A full temporary folder costs this figure, and not the others."""
    try:
        return time_watching(settings, frames, correction)
    except OSError:
        return None
    except LinkError as error:
        if error.stage != "output":
            raise
        return None


def _scaling(seed: int, frames: int) -> dict[str, float]:
    """The paper's channel in the same window of taps, over the samples that each end handles."""
    costs = []
    for n in (64, _LARGE_N):
        time_frames(
            frames, timed := TimedLink(changed(Settings(), {"waveform.subcarriers": n, "run.seed": seed}), frames)
        )
        samples = timed.link.config.uplink.length + timed.link.config.downlink.length
        costs.append({role: timed.watches[role].times().p50 / samples for role in ("bs", "ue")})
    return {role: costs[1][role] / costs[0][role] for role in costs[0]}


def _ue_baselines(config: PhyConfig, sync: Stopwatch, frames: int) -> dict[str, PathTiming]:
    """Each one's time over that of the UE's sync and DAFT, which start from the oversampled stream."""
    waveform, slots = config.waveform, config.schedule.of_kind("downlink")
    rows = np.concatenate([downlink_sounding(slot, slot.index) for slot in slots]).reshape(-1, waveform.length)
    rows, symbols = rows[:, waveform.prefix :].astype(np.complex64), len(rows)
    bare = Stopwatch()
    for _ in range(frames):
        bare.time(np.fft.fft, rows)
    watches = {"numpy_fft": bare, "liquid_ofdm": time_liquid(waveform.n, waveform.prefix, symbols, frames)}
    ours = sync.times().mean
    return {name: PathTiming(watch.times(), watch.times().mean / ours) for name, watch in watches.items() if watch}


def _disagreements(slp: dict[str, SolverTiming], sbl: dict[str, EstimatorTiming]) -> list[str]:
    found = [
        f"{name} is {s.loss_db_p95:.2f} dB from the best answer"
        for name, s in slp.items()
        if not s.loss_db_p95 <= _MAX_LOSS_DB
    ]
    if not (gap := sbl["numba"].nmse_db - sbl["numpy"].nmse_db) <= _MAX_NMSE_GAP_DB:
        found.append(f"the SBL kernel's NMSE is {gap:.2f} dB worse than dense NumPy's")
    return found


def time_decoding(settings: Settings, frames: int) -> float | None:
    """A frame's downlink's time on the air over that of unpacking it, with all the errors that the code can correct.

    None if no packet fits in it.
    """
    config = phy_config(settings)
    downlink = config.schedule.pooled("downlink")
    try:
        packing = Packing("downlink", downlink.bits, True)
    except InputError:
        return None
    rng, watch = np.random.default_rng(settings.run.seed), Stopwatch()
    for frame in range(frames + 1):
        bits = packing.pack(frame, [])
        # One bit in each byte of a run, which the interleaver shares out evenly among the words.
        first = 8 * rng.integers(len(packing.places) // 8 - packing.correctable) + rng.integers(8)
        bits[packing.places[first::8][: packing.correctable]] ^= 1
        unpacked = watch.time(packing.unpack, frame, bits)
        assert unpacked.corrected == packing.correctable
    del watch.seconds[0]
    return 1e6 * downlink.count * downlink.length / config.rate_hz / watch.times().mean
