import math

import numpy as np
import pytest
from helpers import settings

from transceiver.metrics.audit import Auditor
from transceiver.metrics.counter import ErrorCounter
from transceiver.metrics.intervals import ErrorRate
from transceiver.metrics.records import BurstCounts, FrameRecord, SlotRecord
from transceiver.phy.bursts import PrecodingProblem
from transceiver.settings.phy_config import phy_config

CONFIG, DECODED = phy_config(settings()), BurstCounts(errors=7, clean_bits=128, error_power=0.1)


@pytest.mark.parametrize(
    ("slot", "happened", "delivered"),
    [
        (CONFIG.downlink, {"sent": True, "counts": DECODED}, True),
        (CONFIG.downlink, {"sent": True, "counts": DECODED, "fallback": True}, True),
        (CONFIG.downlink, {"sent": True}, False),
        # The UE can lock on noise, or on a burst that went out after its time.
        (CONFIG.downlink, {"counts": DECODED}, False),
        (CONFIG.downlink, {"sent": True, "counts": DECODED, "late": True}, False),
        (CONFIG.uplink, {"counts": DECODED}, True),
        (CONFIG.uplink, {"found": True}, False),
    ],
)
def test_only_a_delivered_slot_adds_bits_and_errors(slot, happened, delivered):
    counter = ErrorCounter(ErrorRate(slot.bits))
    counter.add(SlotRecord(0, slot, **happened))
    assert (counter.frames, counter.fallback) == (1, "fallback" in happened)
    if delivered:
        assert (counter.lost, counter.bits, counter.clean_bits, counter.ber) == (0, slot.bits, 128, 7 / slot.bits)
    else:
        assert (counter.lost, counter.bits, counter.clean_bits, counter.rate.errors) == (1, 0, 0, 0)
        assert math.isnan(counter.ber)


@pytest.mark.parametrize("frames", [30, 201, 5000])
def test_the_audit_keeps_few_symbols_from_all_over_a_run(frames):
    auditor, rows = Auditor(CONFIG), np.zeros((1, 48, 64))
    for frame in range(frames):
        record = FrameRecord(frame, CONFIG.schedule, planned=True)
        record.downlink.signals.problem = PrecodingProblem(None, rows, 0.0, np.full(48, frame), rows)
        auditor.on_frame(record)
    kept = [problem.starts[0] for problem in auditor._kept]
    assert min(frames, 100) <= len(kept) <= 200
    (step,) = set(np.diff(kept))
    assert kept[0] == 0
    assert kept[-1] + step >= frames
