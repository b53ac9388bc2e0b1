"""The whole of each end, frame by frame on one core, with the emulator's time taken out."""

import gc
import time
from collections import defaultdict, deque
from typing import Any, NamedTuple

from transceiver.dsp.frontend.reciprocity import Correction
from transceiver.experiments.bench.timing import Stopwatch
from transceiver.phy.uplink_receiver import Problem
from transceiver.runtime.process import frame_loop
from transceiver.runtime.simulation import InlineLink
from transceiver.settings.load import changed
from transceiver.settings.schema import Settings
from transceiver.support.signals import check

SETTLING_FRAMES = 48


class Measured(NamedTuple):
    """A timed run. `watches` has a time per frame for each whole path and each stage."""

    link: InlineLink
    watches: dict[str, Stopwatch]
    problems: list[Problem]


def measure_paths(settings: Settings, frames: int, correction: Correction | None = None, kept: int = 0) -> Measured:
    """Bring the link up, and then time `frames` frames. The precoder's last `kept` problems are kept."""
    link = InlineLink(changed(settings, {"run.frames": frames + SETTLING_FRAMES}), correction)
    for _ in range(SETTLING_FRAMES):
        link.step_bs()
        link.step_ue()
    watches: dict[str, Stopwatch] = defaultdict(Stopwatch)
    problems: deque[Problem] = deque(maxlen=kept)
    bs, radios = link.bs, link.radios
    for name, owner, method in (
        ("BS: uplink timing and filter", bs.cell._sync, "measure"),
        ("BS: SBL", bs.chain.estimator, "snapshots"),
        ("BS: tracker", bs.chain.tracker, "predict"),
        ("BS: uplink MMSE", bs.chain, "equalise"),
        ("UE: beacon", link.ue._beacon, "measure"),
        ("UE: sync and DAFT", link.ue._sync, "receive"),
    ):
        watches[name].attach(owner, method)
    bs.auditor.offer = problems.append  # type: ignore[method-assign, assignment]
    _watch_turnaround(link, watches["turnaround"])
    with frame_loop():
        for _ in range(frames):
            check()
            air_s = 0.0
            for role, step in (("bs", link.step_bs), ("ue", link.step_ue)):
                radios[role].air_s, began = 0.0, time.perf_counter()
                step()
                watches[role].seconds.append(time.perf_counter() - began - radios[role].air_s)
                air_s += radios[role].air_s
            watches["emulator"].seconds.append(air_s)
            gc.collect(0)
    return Measured(link, {name: watch for name, watch in watches.items() if watch.seconds}, list(problems))


def _watch_turnaround(link: InlineLink, watch: Stopwatch) -> None:
    """From the return of the BS's read to the call of its next write inside the downlink's slot."""
    radio, plan = link.radios["bs"], link.plan
    in_hand: list[float] = []
    read, write = radio.read, radio.write

    def timed_read(start: int, count: int) -> Any:
        samples = read(start, count)
        in_hand[:] = [time.perf_counter()]
        return samples

    def timed_write(start: int, samples: Any) -> None:
        if in_hand and start % plan.frame_samples > plan.uplink_start * plan.oversampling:
            watch.seconds.append(time.perf_counter() - in_hand.pop())
        write(start, samples)

    radio.read, radio.write = timed_read, timed_write  # type: ignore[method-assign]
