"""What the BS keeps of an uplink that it has found, for the downlinks after it and for its own data."""

from collections.abc import Sequence

from msgspec import Struct

from transceiver.link.policy import UserStages
from transceiver.metrics.records import PredictionQuality, Signals
from transceiver.phy.uplink_receiver import ChannelState


class Uplink(Struct):
    """It outlasts its frame's records.

    Attributes:
        index: its slot's.
        start, answer: that slot's, and that of its frame's first downlink, in AFDM samples from frame 0's start.
        gap, strongest: as in its `Reception`.
        quality: of the tracker's channel over it. A sounding has none.
        signals: as in its record. They have its `burst`.
        stages: those that handled it.
    """

    index: int
    start: int
    answer: int
    gap: float
    strongest: int
    quality: PredictionQuality | None
    signals: Signals
    stages: UserStages

    @property
    def states(self) -> Sequence[ChannelState]:
        return self.signals.burst.states if self.signals.burst else ()


def quality_of(states: Sequence[ChannelState], stages: UserStages) -> PredictionQuality:
    """The mean over the antennas that have a channel, or over all if none has."""
    known, each = states if len(states) == 1 else [state for state in states if state.prediction.power] or states, []
    for state in known:
        (_, power, error, spread, model), noise = state.prediction, state.noise_var * stages.noise_ratio.value
        with_history = model in ("paths with history", "recursive")
        each.append(PredictionQuality(power, error, noise, spread, with_history, *state.tested))
    return PredictionQuality.mean_of(each)
