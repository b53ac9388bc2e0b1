"""What the block model's two frames share: the truth, the noise, and work that several points need alike."""

from collections.abc import Callable, Hashable
from functools import cached_property
from typing import Any, TypeVar

from transceiver.dsp.arrays import Array
from transceiver.dsp.channel import TapChannel
from transceiver.emulator.noise import generator
from transceiver.experiments.campaign import signature
from transceiver.experiments.engines.true_channel import Truth
from transceiver.experiments.tally import Trial
from transceiver.phy.config import Plan
from transceiver.settings.schema import Settings

T = TypeVar("T")

# Settings that do not change the estimate, and those that do not change the channel either.
AFTER_ESTIMATE = ("link.precoder", "link.solver", "link.predict", "experiment.direction", "run.frames")
AFTER_CHANNEL = (
    *AFTER_ESTIMATE,
    *("channel.snr", "channel.uplink_snr", "link.modulation", "link.estimator", "link.omp_atoms", "link.history"),
    *("experiment.knowledge", "experiment.strongest_atoms", "experiment.truncation"),
)


class Moment:
    """One frame number, and what has been worked out for it by the points before."""

    def __init__(self, frame: int) -> None:
        self.frame = frame
        self._known: dict[Hashable, Any] = {}

    def once(self, key: Hashable, make: Callable[[], T]) -> T:
        """`make()`, unless another point has made it under this key. The value must not be changed."""
        if key not in self._known:
            self._known[key] = make()
        return self._known[key]


class BlockFrame:
    """One point of the block model. Channel, bits and noise depend on the seed and the frame number alone."""

    def __init__(self, settings: Settings) -> None:
        self.plan, channel = Plan(settings), settings.channel
        uplink_snr = channel.snr if channel.uplink_snr is None else channel.uplink_snr
        self._noise_var = {"uplink": 10 ** (-uplink_snr / 10), "downlink": 10 ** (-channel.snr / 10)}
        self._perfect = settings.experiment.knowledge == "perfect"
        self._channel_key = signature(settings, *AFTER_CHANNEL)

    def trial(self, moment: Moment) -> Trial:
        """Run one frame."""
        raise NotImplementedError

    @cached_property
    def truth(self) -> Truth:
        """The source of true channels."""
        return Truth(self.plan)

    def channel(self, moment: Moment) -> TapChannel:
        """The true channel."""
        return moment.once(("channel", self._channel_key), lambda: self.truth.of_frame(moment.frame))

    def _noisy(self, moment: Moment, label: str, direction: str, clean: Array) -> Array:
        seed, shape = self.plan.settings.run.seed, clean.shape
        noise = moment.once(
            (label, seed, shape),
            lambda: generator(seed, f"block/{label}", moment.frame).normal(size=(*shape, 2)).view(complex)[..., 0],
        )
        return clean + noise * (self._noise_var[direction] / 2) ** 0.5
