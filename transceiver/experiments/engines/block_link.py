"""The block model of the link's own frame: the BS's receiver and precoder on a channel that moves."""

from collections.abc import Callable, Hashable, Iterator, Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np

from transceiver.dsp.arrays import Array, energy
from transceiver.dsp.channel import TapChannel
from transceiver.dsp.estimation.dictionary import Snapshots
from transceiver.dsp.tracking.prediction import Prediction
from transceiver.experiments.campaign import signature
from transceiver.experiments.engines.block import AFTER_ESTIMATE, BlockModel, SharedWork, T
from transceiver.link.noise_ratio import NoiseRatio
from transceiver.link.payload import SeededBits, seeded_payload
from transceiver.link.policy import Scheme, UserStages
from transceiver.metrics.records import FrameRecord, Reception
from transceiver.phy.bursts import Decoded, Precoded, downlink_values, uplink_samples
from transceiver.phy.config import PhyConfig
from transceiver.phy.downlink_receiver import DownlinkReceiver
from transceiver.phy.downlink_transmitter import DownlinkTransmitter
from transceiver.phy.schedule import Schedule, Slot
from transceiver.phy.uplink_receiver import ChannelState, TrackedBurst, UplinkReceiver
from transceiver.settings.schema import Settings

# The places in a downlink slot at which a prediction is held against the true channel.
_PROBES = np.array([0.1, 0.3, 0.5, 0.7, 0.9])


class LinkModel(BlockModel):
    """Timing is ideal. Each UE finds its frequency, phase and gain from the noisy sync symbols.

    Attributes:
        pilot_kind: that of the slots from which the channel is estimated.
        heard: the last of those of each user.
        predicted: the squared error of each user's predictions in the present frame, and the channel's power.
    """

    def __init__(self, settings: Settings, work: SharedWork) -> None:
        super().__init__(settings, work)
        config, seed, fec = self.config, settings.run.seed, settings.link.fec
        self.heard = [own.downlink if self.conventional else own.uplink for own in config.per_user]
        self.pilot_kind = self.heard[0].kind
        # A tracker with memory is tested on what it predicts for the downlink, so it must not serve both directions.
        own_direction = (fec or config.cycle) and self.direction
        self.estimate_key = signature(settings, *AFTER_ESTIMATE), self.conventional, own_direction
        self.error_times = None if self.perfect else np.linspace(0, self.heard[0].length / config.waveform.n, 16)
        self.bits = seeded_payload(seed, fec, None if self.direction == "downlink" else self.pilot_kind)
        ratio = self.noise_var["downlink"] / self.noise_var["uplink"]
        users = [
            UserStages(self._schedule(own.schedule), _SharedReceiver(self, own), NoiseRatio(ratio))
            for own in config.per_user
        ]
        self.scheme = Scheme(users, DownlinkTransmitter(config))
        self.predicted = [list[tuple[float, float]]() for _ in users]
        self._downlinks = [dict[int, Array]() for _ in users]

    def pilot_channels(self, user: int) -> list[TapChannel]:
        """On the clock of the slot that was `heard` last."""
        since, channels = self.heard[user].start - self.truth.origin, super().pilot_channels(user)
        return [channel.advanced(since / self.config.waveform.n) for channel in channels] if since else channels

    def receive(self, frame: int, slot: Slot, steady: bool) -> Reception:
        config, self.heard[slot.user] = self.config, slot
        key = "burst", self.estimate_key, slot.user, slot.index
        time = frame * config.schedule.length + slot.start if self.pilot_kind == "uplink" else None
        symbols = self.work.once(key, lambda: self._pilot_burst(frame, slot))
        return Reception(symbols, time, config.downlink.start - slot.start)

    def send(self, frame: int, slot: Slot, burst: Precoded, delay: int) -> bool:
        for user, slots in enumerate(self._downlinks):
            slots[slot.index] = self._downlink(replace(slot, user=user), burst)
            if slot.start == self.config.schedule.slots[-1].start:
                # In its first frame the BS may have sent nothing yet in the early slots.
                whole = len(slots) == slot.index + 1
                self.decoded[user] = self._ues[user].receive_aligned(list(slots.values()), frame) if whole else None
                slots.clear()
        return True

    def on_frame(self, record: FrameRecord) -> None:
        super().on_frame(record)
        self.predicted[record.user].clear()

    def score(self, record: FrameRecord) -> None:
        user, n = record.user, self.config.waveform.n
        if self.direction == "uplink":
            self.scores.add_burst(self._sent(record.frame, user), self.heard[user], n)
        elif not user:
            self.scores.add_downlinks(record.downlinks, n)
        for error, power in self.predicted[user]:
            self.scores.add_prediction(error, power)

    @cached_property
    def _ues(self) -> list[DownlinkReceiver]:
        return [DownlinkReceiver(own) for own in self.config.per_user]

    def _schedule(self, own: Schedule) -> Schedule:
        if self.direction == "uplink":
            return own.with_slots(*(replace(slot, kind="uplink") for slot in own.of_kind(self.pilot_kind)))
        # The uplink's data is sent, but not decoded.
        return own.with_slots(*(replace(s, data_rows=np.arange(0)) if s.kind == "uplink" else s for s in own.slots))

    def _downlink(self, slot: Slot, burst: Precoded) -> Array:
        """As it arrives at the slot's user from all antennas, (symbols, prefix + n)."""
        channels, start = self.channels(slot.user), slot.start - self.truth.origin
        # The UE's timing follows the precoder's window or, without one, the strongest path from its own antenna.
        if slot.user in burst.window_shifts:
            first = channels[0].first + burst.window_shifts[slot.user]
        else:
            first = -int(channels[slot.user].profile(np.array([start / self.config.waveform.n])).argmax())
        pairs = zip(channels, burst.samples, strict=True)
        arriving = [self._propagate(channel._replace(first=first), samples, start) for channel, samples in pairs]
        return self._with_noise(slot, np.sum(arriving, axis=0))

    def _pilot_burst(self, frame: int, slot: Slot) -> Array:
        """As it arrives, (antennas, symbols, prefix + n)."""
        sent = self._sent(frame, slot.user)
        arriving = [self._propagate(channel, sent[slot.index], 0) for channel in self.pilot_channels(slot.user)]
        return self._with_noise(replace(slot, kind=self.pilot_kind), np.array(arriving))

    def _sent(self, frame: int, user: int) -> Array:
        return self.work.once(("sent", self.estimate_key, user), lambda: self._pilot_bursts(frame, user))

    def _pilot_bursts(self, frame: int, user: int) -> Array:
        config = self.config.per_user[user]
        # An uplink that is not decoded need not have room for a packet.
        payload = self.bits if self.direction == "uplink" else SeededBits(self.settings.run.seed)
        bits = payload.bits(frame, config.schedule.pooled(self.pilot_kind))
        if self.pilot_kind == "uplink":
            return uplink_samples(config, bits)
        return config.waveform.modulate(downlink_values(config, frame, bits))

    def _propagate(self, channel: TapChannel, samples: Array, start: int) -> Array:
        """A burst through one link, (symbols, prefix + n). `start` is the time after its first prefix."""
        waveform = self.config.waveform
        sent = samples.reshape(-1, waveform.length)
        return channel.convolve(sent, start - waveform.prefix + waveform.length * np.arange(len(sent)), waveform.n)

    def _with_noise(self, slot: Slot, clean: Array) -> Array:
        return self.noisy(slot.label(f"{slot.kind}{slot.index or ''}"), slot.kind, clean)


class _SharedReceiver:
    """One user's receiver, run once for all points with the same estimate. With perfect CSI it is told the truth."""

    def __init__(self, model: LinkModel, own: PhyConfig) -> None:
        self._model, self._user, self._key = model, own.user, (model.estimate_key, own.user)
        self._receiver = model.work.stage(self._key, lambda: UplinkReceiver(own, model.heard[own.user]))

    def estimate(self, symbols: Array) -> list[Snapshots | None]:
        return [None] if self._model.perfect else self._once("snapshots", lambda: self._receiver.estimate(symbols))

    def track(self, snapshots: Sequence[Snapshots | None], time: float | None, window: int) -> Sequence[ChannelState]:
        model = self._model
        if model.perfect:
            truths = (Prediction(channel, 1.0, 0.0, 0.0, "paths") for channel in model.known_channels(self._user))
            return [ChannelState(truth, model.noise_var[model.pilot_kind]) for truth in truths]
        return self._once("state", lambda: self._receiver.track(snapshots, time))

    def predict(self, states: Sequence[ChannelState], gap: float) -> Sequence[ChannelState]:
        if (model := self._model).perfect:
            return states
        predicted, link = self._once(gap, lambda: self._receiver.predict(states, gap)), model.config.link
        if model.config.traits.precodes:
            error = self._once((gap, link.predict), lambda: self._error_of(predicted, gap))
            model.predicted[self._user].append(error)
        return predicted

    def learn(self) -> bool:
        return self._once("learn", self._receiver.learn)

    def learn_in_steps(self) -> Iterator[None]:
        """The model has no deadlines, so it does all in the step of the fit."""
        yield
        self.learn()

    def equalise(self, bursts: Sequence[TrackedBurst]) -> Decoded:
        return self._receiver.equalise(bursts)

    def _error_of(self, states: Sequence[ChannelState], gap: float) -> tuple[float, float]:
        """Over the downlink slot, less the one phase that the UE removes. Also the channel's power."""
        config, truth = self._model.config, self._model.pilot_channels(self._user)
        times = asked = (gap + config.downlink.length * _PROBES) / config.waveform.n
        known = [state.prediction.channel for state in states]
        if not config.link.predict:
            known = [state.latest or state.prediction.channel for state in states]
            asked = np.full(
                len(times), (config.uplink.known_rows[-1] * config.waveform.length) / config.waveform.n + 0.5
            )
        true = np.array([each.at(times) for each in truth])
        ours = np.array([each.window(truth[0].first, true.shape[-1]).at(asked) for each in known])
        total = sum(energy(each.at(asked)) for each in known)
        return max(total + energy(true) - 2 * abs(np.vdot(ours, true)), 0.0), energy(true)

    def _once(self, stage: Hashable, make: Callable[[], T]) -> T:
        return self._model.work.once((stage, self._key, self._model.heard[self._user].index), make)
