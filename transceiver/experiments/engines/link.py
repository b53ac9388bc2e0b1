"""A batch of frames on the whole link, with the emulator in the same process."""

from functools import lru_cache

from transceiver.dsp.frontend.reciprocity import Correction
from transceiver.emulator.faults import faults_of
from transceiver.emulator.noise import generator
from transceiver.experiments.frame_log import FrameLog
from transceiver.experiments.tally import Trial
from transceiver.link.calibration_file import SOUNDINGS
from transceiver.phy.config import Plan
from transceiver.runtime.resolve import calibration_of
from transceiver.runtime.simulation import InlineLink, calibrate_on
from transceiver.settings.load import changed
from transceiver.settings.schema import ChannelSettings, Settings


def run_link(settings: Settings, frames: range) -> list[Trial]:
    """One run of the link, seeded by the settings' seed and the first frame. With no link, all are lost."""
    seed = int(generator(settings.run.seed, "batch", frames.start).integers(2**62))
    link = InlineLink(changed(settings, {"run.seed": seed, "run.frames": len(frames)}), _correction(settings))
    trials: list[Trial] = []
    link.bs.ledger = FrameLog(link.plan, lambda _, trial: trials.append(trial))
    diagnosis = link.run().diagnosis
    trouble = f"{diagnosis.stage}: {diagnosis.message}" if diagnosis else None
    return trials + [Trial(None, trouble=trouble)] * (len(frames) - len(trials))


def _correction(settings: Settings) -> Correction | None:
    if calibration := calibration_of(settings):
        return calibration.correction()
    if settings.radio.calibration or not Plan(settings).precoded or not faults_of(settings).needs_calibration:
        return None
    # The same radios on a quiet bench, as for `afdm loopback`.
    profile = "awgn" if Plan(settings).taps < 3 else "paper"
    channel = ChannelSettings(profile=profile, snr=30, speed=0, redraw=0, frontend=settings.channel.frontend)
    bench = Settings(
        waveform=settings.waveform,
        frame=settings.frame,
        radio=settings.radio,
        frontend=settings.frontend,
        channel=channel,
    )
    link = {"link.lead": settings.link.lead, "link.taps": settings.link.taps, "frontend.slips": None}
    return _calibrated(changed(bench, {**link, "run.frames": SOUNDINGS, "run.seed": settings.run.seed}))


@lru_cache(8)
def _calibrated(bench: Settings) -> Correction:
    return calibrate_on(bench).correction()
