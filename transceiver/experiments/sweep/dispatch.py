"""Runs batches until every point is done. Results count in the order of their frames, whoever made them."""

import copy
from collections import deque
from collections.abc import Callable
from concurrent.futures import FIRST_COMPLETED, Future, wait
from dataclasses import dataclass, field
from typing import Any

from transceiver import __version__
from transceiver.experiments.campaign import Campaign, file_digests
from transceiver.experiments.sweep.batches import Batch, batch_frames, companies, run_batch
from transceiver.experiments.sweep.workers import Workers
from transceiver.experiments.tally import Tally
from transceiver.metrics.result import Diagnosis
from transceiver.support.errors import LinkError

_TICK_S = 0.25


@dataclass
class _Company:
    """Unfinished points that run together, the next frame to hand out, and the batches that are out."""

    members: list[int]
    next_frame: int
    out: deque[tuple[list[int], Future[Any]]] = field(default_factory=deque)


def run_batches(campaign: Campaign, tallies: dict[int, Tally], workers: Workers, on_tick: Callable[[], None]) -> None:
    """Finish `tallies`. However this ends, each of them holds a whole number of batches."""
    files = file_digests([point.settings for point in campaign.points])
    unfinished = ([index for index in group if not tallies[index].done] for group in companies(campaign))
    active = [_Company(members, tallies[members[0]].frames) for members in unfinished if members]
    while active:
        for _ in range(workers.window() - sum(len(company.out) for company in active)):
            if waiting := [each for each in active if each.next_frame < tallies[each.members[0]].budget]:
                # A second batch of one company is wasted if the first is enough, so it comes last.
                _hand_out(campaign, min(waiting, key=lambda each: (len(each.out), each.next_frame)), workers, files)
        wait([company.out[0][1] for company in active if company.out], _TICK_S, FIRST_COMPLETED)
        for company in active:
            while company.members and company.out and company.out[0][1].done():
                _take_in(company, tallies, campaign.precision)
        active = [company for company in active if company.members]
        on_tick()


def _hand_out(campaign: Campaign, company: _Company, workers: Workers, files: dict[str, str]) -> None:
    points = [campaign.points[index].settings for index in company.members]
    stop = min(company.next_frame + batch_frames(campaign.engine, points[0]), points[0].run.frames)
    batch = Batch(campaign.engine, points, range(company.next_frame, stop), __version__, files)
    company.out.append((company.members, workers.submit(run_batch, batch)))
    company.next_frame = stop


def _take_in(company: _Company, tallies: dict[int, Tally], precision: float) -> None:
    members, future = company.out.popleft()
    if isinstance(result := future.result(), Diagnosis):
        raise LinkError(result.stage, result.message)
    updated = {}
    for index, trials in zip(members, result, strict=True):
        if not tallies[index].done:
            tally = updated[index] = copy.deepcopy(tallies[index])
            for trial in trials:
                tally.add(trial)
            tally.done = tally.frames_left(precision) == 0
    # In one step, so that Ctrl-C cannot leave half a batch counted.
    tallies.update(updated)
    company.members = [index for index in company.members if not tallies[index].done]
    if not company.members:
        for _, needless in company.out:
            needless.cancel()
