"""Runs batches until every point is done. Results count in the order of their frames, whoever made them."""

import copy
from collections import deque
from collections.abc import Callable
from concurrent.futures import FIRST_COMPLETED, Future, wait
from dataclasses import dataclass, field
from typing import Any

from transceiver import __version__
from transceiver.experiments.campaign import Campaign, file_digests
from transceiver.experiments.counts import PointProgress
from transceiver.experiments.sweep.batches import Batch, batch_frames, run_batch, sharing_groups
from transceiver.experiments.sweep.workers import Workers
from transceiver.metrics.result import Diagnosis
from transceiver.settings.schema import plugins_of
from transceiver.support.errors import LinkError
from transceiver.support.plugin_classes import packed
from transceiver.support.plugin_files import PluginError

_POLL_S = 0.25


@dataclass
class _Group:
    """Unfinished points that run together, the next frame to hand out, and the batches that are out."""

    members: list[int]
    next_frame: int
    out: deque[tuple[list[int], Future[Any]]] = field(default_factory=deque)


def run_batches(
    campaign: Campaign, progress: dict[int, PointProgress], workers: Workers, on_progress: Callable[[], None]
) -> None:
    """Finish `progress`. However this ends, each of them holds a whole number of batches."""
    files = file_digests([point.settings for point in campaign.points])
    names = (name for point in campaign.points for name in plugins_of(point.settings))
    blank = Batch(campaign.engine, [], range(0), __version__, files, b"" if workers.is_here else packed(names))
    active = []
    for members in sharing_groups(campaign):
        # In a campaign that has grown, some have a start on the others.
        for frames in dict.fromkeys(progress[index].frames for index in members):
            if unfinished := [at for at in members if progress[at].frames == frames and not progress[at].done]:
                active.append(_Group(unfinished, frames))
    while active:
        for _ in range(workers.window() - sum(len(group.out) for group in active)):
            if waiting := [each for each in active if each.next_frame < progress[each.members[0]].budget]:
                # A second batch of one group is wasted if the first is enough, so it comes last.
                _submit(campaign, min(waiting, key=lambda each: (len(each.out), each.next_frame)), workers, blank)
        wait([group.out[0][1] for group in active if group.out], _POLL_S, FIRST_COMPLETED)
        for group in active:
            while group.members and group.out and group.out[0][1].done():
                _collect(campaign, group, progress)
        active = [group for group in active if group.members]
        on_progress()


def _submit(campaign: Campaign, group: _Group, workers: Workers, blank: Batch) -> None:
    points = [campaign.points[index].settings for index in group.members]
    size = batch_frames(campaign.engine, points[0])
    stop = min((group.next_frame // size + 1) * size, points[0].run.frames)
    batch = blank._replace(points=points, frames=range(group.next_frame, stop))
    group.out.append((group.members, workers.submit(run_batch, batch)))
    group.next_frame = stop


def _collect(campaign: Campaign, group: _Group, progress: dict[int, PointProgress]) -> None:
    members, future = group.out.popleft()
    if isinstance(result := future.result(), Diagnosis):
        raise LinkError(result.stage, result.message)
    updated = {}
    for index, outcome in zip(members, result, strict=True):
        if outcome.failure and not outcome.started and _is_bad_input(campaign, outcome.failure, progress):
            raise PluginError(outcome.failure)
        if not progress[index].done:
            point = updated[index] = copy.deepcopy(progress[index])
            point.take(outcome)
            is_short = point.frames % batch_frames(campaign.engine, campaign.points[index].settings)
            point.before_last_batch = progress[index] if is_short else None
            point.done = point.frames_left(campaign.precision) == 0
    # In one step, so that Ctrl-C cannot leave half a batch counted.
    progress.update(updated)
    group.members = [index for index in group.members if not progress[index].done]
    if not group.members:
        for _, needless in group.out:
            needless.cancel()


def _is_bad_input(campaign: Campaign, failure: str, progress: dict[int, PointProgress]) -> bool:
    """Whether no point can run without a plug-in that has never worked. The folder then stays free for the next try."""
    needed = all(point.uses_plugin_of(failure) for point in campaign.points)
    return needed and not any(point.frames for point in progress.values())
