"""The estimator and the precoder that the settings name."""

from typing import Any

from transceiver.dsp.arrays import Array
from transceiver.dsp.estimation.dictionary import Estimator, PilotByPilot
from transceiver.dsp.estimation.mmse import MmseEstimator
from transceiver.dsp.estimation.omp import OmpEstimator
from transceiver.dsp.estimation.sbl import SblEstimator
from transceiver.dsp.precoding.precoders import LinearPrecoder, Precoder, SlpPrecoder
from transceiver.phy.config import Plan
from transceiver.phy.plugins import PluginEstimator, PluginPrecoder
from transceiver.settings.keys import is_plugin


def estimator_on_grid(
    plan: Plan, pilot: Array, max_delay: int, max_doppler: float, step: float, **sbl_options: Any
) -> Estimator:
    """The estimator, on this grid. Each kind has both `estimate` and `snapshots`."""
    link, grid = plan.settings.link, (plan.waveform, pilot, max_delay, max_doppler)
    if is_plugin(link.estimator):
        return PilotByPilot(PluginEstimator(link.estimator, *grid).estimate, plan.waveform, pilot, max_delay)
    if link.estimator == "omp":
        return OmpEstimator(*grid, doppler_step=step, atoms=link.omp_atoms)
    if link.estimator == "mmse":
        return MmseEstimator(*grid, doppler_step=step)
    return SblEstimator(*grid, laplace=link.estimator == "sbl", doppler_step=step, **sbl_options)


def make_precoder(plan: Plan) -> Precoder | None:
    """The precoder, if the downlink has one."""
    link, order = plan.settings.link, plan.constellation.order
    if is_plugin(link.precoder):
        return PluginPrecoder(link.precoder, plan.waveform, order, plan.qam)
    if link.precoder in ("rslp", "slp"):
        return SlpPrecoder(plan.waveform, order, link.solver, qam=plan.qam)
    return LinearPrecoder(plan.waveform, link.precoder == "zf", plan.qam) if plan.precoded else None
