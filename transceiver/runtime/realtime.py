"""How many downlink symbols OSQP can solve inside the lead, on this host."""

import time

import numpy as np

from transceiver.phy.downlink_transmitter import make_precoder
from transceiver.phy.schemes import precoder_traits
from transceiver.runtime.dry_run import DryRun
from transceiver.settings.load import changed
from transceiver.settings.phy_config import phy_config
from transceiver.settings.schema import Settings
from transceiver.support.errors import LinkError

_TRIALS = 12
# The rest of the lead is for the radio, the filters and the scheduler.
_SHARE = 0.75


def fitted_to_lead(settings: Settings) -> tuple[Settings, list[str]]:
    """On a real clock with OSQP, shorten the downlink to what fits. Also returns a note that says so."""
    link = settings.link
    if link.solver != "osqp" or not precoder_traits(link.precoder).symbol_level:
        return settings, []
    config = phy_config(changed(settings, {"frame.downlink_symbols": 1}))
    dry_run, precoder, whole, solving = DryRun(config), make_precoder(config), [], []
    for trial in range(_TRIALS):
        downlink = dry_run.step(trial).downlink
        whole.append(downlink.turnaround_s or 0.0)
        if precoder and (problem := downlink.signals.problem):
            began = time.perf_counter()
            precoder.precode(problem.channel, problem.symbols, problem.ridge, starts=problem.starts)
            solving.append(time.perf_counter() - began)
    first, each = float(np.median(whole)), float(np.percentile(solving, 75))
    if first > link.lead:
        raise LinkError(
            "late bursts",
            f"with OSQP one downlink symbol takes {1e3 * first:.1f} ms here, and the lead is {1e3 * link.lead:g} ms. "
            "Lengthen --lead, or use --solver fast.",
        )
    asked = settings.frame.downlink_symbols
    fit = min(1 + max(int((_SHARE * link.lead - first) / each), 0), asked)
    note = f"OSQP takes {1e3 * each:.2f} ms a symbol here, so {fit} of {asked} downlink symbols fit in the lead."
    return changed(settings, {"frame.downlink_symbols": fit}), [note]
