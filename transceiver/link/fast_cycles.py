"""The deadline path of a cycle once the link has settled: one kernel for an uplink, and one before the solver.

They call the stages' own kernels on the stages' own memory, and so give the same numbers without the Python in between,
which takes three times as long as the arithmetic. Each leaves any slot that is out of the ordinary to the stages.
"""

from collections.abc import Sequence
from contextlib import nullcontext
from typing import NamedTuple

from transceiver.dsp.estimation.slot_sbl import SlotSbl
from transceiver.dsp.tracking.recursive import RecursiveTracker
from transceiver.link.fast_downlinks import FastDownlinks
from transceiver.link.fast_uplinks import FastUplinks, KnownStages
from transceiver.link.policy import Scheme
from transceiver.link.uplink_timing import UplinkTiming
from transceiver.phy.config import PhyConfig, StageTimer
from transceiver.phy.downlink_transmitter import DownlinkTransmitter
from transceiver.phy.fast_slots import FastSlots
from transceiver.phy.uplink_receiver import UplinkReceiver


class FastCycles(NamedTuple):
    """For the frames of `scheme`."""

    scheme: Scheme
    uplinks: Sequence[FastUplinks]
    downlinks: FastDownlinks | None


def fast_cycles(
    config: PhyConfig, timings: Sequence[UplinkTiming], scheme: Scheme, timer: StageTimer = nullcontext
) -> FastCycles | None:
    """None unless the scheme has cycles, with SBL and the recursive tracker."""
    uplinks = []
    for own, timing, stages in zip(config.per_user, timings, scheme.users, strict=True):
        receiver, sync = stages.receiver, timing.sync.tables
        if not (sync and isinstance(receiver, UplinkReceiver)) or stages.schedule.slots[0].sounding:
            return None
        if not (isinstance(receiver.estimator, SlotSbl) and isinstance(receiver.tracker, RecursiveTracker)):
            return None
        known = KnownStages(sync, receiver.estimator, receiver.tracker, receiver)
        uplinks.append(FastUplinks(own, timing, stages, known, timer))
    transmitter, downlinks = scheme.transmitter, None
    if isinstance(transmitter, DownlinkTransmitter) and FastSlots.serves(config) and config.link.predict:
        downlinks = FastDownlinks(config, [each.tracker for each in uplinks], transmitter.correction)
    return FastCycles(scheme, uplinks, downlinks)
