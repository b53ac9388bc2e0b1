"""How many downlink symbols OSQP can solve inside the lead, on this host."""

import time

import numpy as np
from msgspec.structs import replace

from transceiver.phy.config import Plan
from transceiver.phy.uplink_receiver import Chain
from transceiver.runtime.warm_up import made_up_uplink
from transceiver.settings.schema import Settings
from transceiver.support.errors import LinkError

_TRIALS = 12
# The rest of the lead is for the radio, the filters and the scheduler.
_SHARE = 0.75


def fitted_to_lead(settings: Settings) -> tuple[Settings, list[str]]:
    """On a real clock with OSQP, shorten the downlink to what fits. Also returns a note that says so."""
    link = settings.link
    if link.solver != "osqp" or link.precoder not in ("rslp", "slp"):
        return settings, []
    plan = Plan(_with_symbols(settings, 1))
    chain, whole, solving = Chain(plan), [], []
    for trial in range(_TRIALS):
        symbols = made_up_uplink(plan, trial)
        began = time.perf_counter()
        problem = chain.precode(chain.estimate(symbols), trial, plan.payload("downlink", trial), 0.0, 1.0).problem
        whole.append(time.perf_counter() - began)
        if problem and chain.precoder:
            began = time.perf_counter()
            chain.precoder.precode(problem.channel, np.roll(problem.symbols, 1), problem.ridge, starts=problem.starts)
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
    return _with_symbols(settings, fit), [note]


def _with_symbols(settings: Settings, count: int) -> Settings:
    return replace(settings, frame=replace(settings.frame, downlink_symbols=count))
