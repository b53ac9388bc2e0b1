"""The unit of work: a run of frames at some points. Its result depends on nothing but its own fields."""

from typing import NamedTuple

from transceiver import __version__
from transceiver.experiments.campaign import Campaign, file_digests, signature
from transceiver.experiments.counts import Outcome
from transceiver.experiments.engines.block import AFTER_CHANNEL, AFTER_ESTIMATE, BlockModel, SharedWork, run_block
from transceiver.experiments.engines.block_link import LinkModel
from transceiver.experiments.engines.block_paper import PaperModel
from transceiver.experiments.engines.link import run_link_batch
from transceiver.experiments.key_use import Engine
from transceiver.experiments.warm_up import WARM_UP_FRAMES
from transceiver.metrics.result import Diagnosis
from transceiver.phy.parameters import precoder_traits
from transceiver.settings.schema import Settings
from transceiver.support import plugin_classes
from transceiver.support.errors import InputError, LinkError
from transceiver.support.plugin_files import PluginError

# Each run of the link spends some 30 frames on coming up.
_LINK_FRAMES = 200
_BLOCK_FRAMES = {"fast": 100, "osqp": 20, "socp": 2}
_MAX_TOGETHER = 48


class Batch(NamedTuple):
    """`version` and `files` are what the worker must find on its own host. `classes` are from `packed`."""

    engine: Engine
    points: list[Settings]
    frames: range
    version: str
    files: dict[str, str]
    classes: bytes = b""


def batch_frames(engine: Engine, settings: Settings) -> int:
    """How many frames a point runs between two checks of its precision."""
    if engine == "link":
        return _LINK_FRAMES
    solver = settings.link.solver if precoder_traits(settings.link.precoder).symbol_level else "fast"
    frames = max(_BLOCK_FRAMES[solver] * 256 // (max(settings.waveform.subcarriers, 256) * settings.link.users), 2)
    # With cycles a frame is more work, and each batch has to warm its tracker up.
    return -(-frames // 16) * WARM_UP_FRAMES * 2 if settings.frame.cycle else frames


def sharing_groups(campaign: Campaign) -> list[list[int]]:
    """The points' numbers, in groups that run their batches together because they can share work."""
    groups: dict[object, list[int]] = {}
    for index, point in enumerate(campaign.points):
        settings = point.settings
        shared = signature(settings, *(AFTER_CHANNEL if settings.experiment.frame == "paper" else AFTER_ESTIMATE))
        key = shared, settings.run.frames, batch_frames(campaign.engine, settings)
        groups.setdefault(key if campaign.engine == "block" else index, []).append(index)
    return [group[at : at + _MAX_TOGETHER] for group in groups.values() for at in range(0, len(group), _MAX_TOGETHER)]


def run_batch(batch: Batch) -> list[Outcome] | Diagnosis:
    """Each point's outcome. A LinkError comes back as a value, since it cannot be pickled."""
    if batch.version != __version__:
        raise InputError(f"a worker has afdm {__version__}, and this is {batch.version}. Install the same on all.")
    for path, digest in file_digests(batch.points).items():
        if digest != batch.files[path]:
            raise InputError(f"{path} is not as it was when the sweep began. Put it back, or use another --out.")
    plugin_classes.unpack(batch.classes)
    outcomes, models = dict[int, Outcome](), dict[int, BlockModel]()
    # Made anew, so that no tracker or solver remembers which batch this worker ran before.
    work = SharedWork()
    for index, settings in enumerate(batch.points):
        try:
            if batch.engine == "link":
                outcomes[index] = run_link_batch(settings, batch.frames)
            else:
                models[index] = (PaperModel if settings.experiment.frame == "paper" else LinkModel)(settings, work)
        except PluginError as error:
            outcomes[index] = Outcome([], failure=str(error), started=False)
        except LinkError as error:
            return Diagnosis(error.stage, str(error))
    outcomes.update(zip(models, run_block(list(models.values()), work, batch.frames), strict=True))
    return [outcomes[index] for index in range(len(batch.points))]
