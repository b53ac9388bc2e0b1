"""Block fading, as in the paper: one pilot, and pilot and data see the same channel matrix.

The bursts pass between the stages as subcarrier values, with the pilot in the first row.
Several users send their pilots in turn. With an embedded pilot that row has data too, and each symbol that a receiver
detects has a pilot and an estimate of its own.
"""

import math
from collections.abc import Hashable, Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import cached_property

import numpy as np

from transceiver.dsp.arrays import Array
from transceiver.dsp.channel import Paths, TapChannel
from transceiver.dsp.estimation.bounds import strongest, truncated
from transceiver.dsp.estimation.dictionary import Estimator
from transceiver.dsp.estimation.embedded import EmbeddedEqualiser, EmbeddedEstimator, EmbeddedPilot
from transceiver.dsp.modulation import inner_gain
from transceiver.dsp.pilots import best_root, pilot_of
from transceiver.dsp.tracking.prediction import Prediction
from transceiver.dsp.waveform.afdm import apply_channel
from transceiver.experiments.campaign import signature
from transceiver.experiments.counts import Scores
from transceiver.experiments.engines.block import AFTER_ESTIMATE, BlockModel, SharedWork
from transceiver.experiments.paper_frame import embedded_pilot, has_pilots_among_data, row_bits
from transceiver.link.noise_ratio import NoiseRatio
from transceiver.link.payload import SeededBits, seeded_payload
from transceiver.link.policy import Scheme, UserStages
from transceiver.metrics.papr import papr_counts
from transceiver.metrics.records import FrameRecord, Reception
from transceiver.phy.bursts import Decoded, Precoded
from transceiver.phy.config import PhyConfig
from transceiver.phy.downlink_transmitter import Addressee, make_precoder, plain_rows, precode_checked
from transceiver.phy.schedule import Schedule, Slot
from transceiver.phy.uplink_receiver import ChannelState, TrackedBurst, make_detector, make_estimator
from transceiver.settings.schema import Settings
from transceiver.support.errors import InputError, NumericalError
from transceiver.support.plugin_files import PluginError

DOPPLER_STEP = 0.1
_EMBEDDED_DOPPLER_STEP = 0.02


class PaperModel(BlockModel):
    """Synchronisation is ideal, and equalisers and precoders are told the noise variance."""

    def __init__(self, settings: Settings, work: SharedWork) -> None:
        super().__init__(settings, work)
        config, link, experiment = self.config, settings.link, settings.experiment
        # A conventional UE estimates from a downlink pilot.
        self.pilot_direction = experiment.direction if self.direction == "uplink" else "uplink"
        cuts = experiment.strongest_atoms, experiment.truncation
        self.embedded, self.pilots_among_data = embedded_pilot(settings), has_pilots_among_data(settings)
        self._sent_key = self.channel_key, link.modulation, self.pilots_among_data
        around_pilot = self._sent_key if self.embedded else None
        estimated = signature(settings, *AFTER_ESTIMATE, "link.modulation"), self.pilot_direction, around_pilot
        self.estimate_key = (self.channel_key, cuts, self.receivers) if self.perfect else estimated
        exact = self.perfect and cuts == (None, None)
        self.error_times = None if exact else np.arange(config.waveform.n) / config.waveform.n
        # The paper's SLP and zero forcing take no notice of the noise, so one solution serves every SNR.
        self.ridge = self.noise_var["downlink"] if config.traits.regularised else 0.0
        self.precoding_key = self.estimate_key, link.modulation, link.precoder, link.solver, self.ridge
        self.bits = seeded_payload(settings.run.seed, link.fec, "block")
        data = replace(
            config.downlink, data_rows=np.arange(settings.frame.downlink_symbols), row_bits=row_bits(settings)
        )
        self._data = [replace(data, user=user) for user in range(config.users)]
        users = [
            UserStages(self._schedule(own), _PaperReceiver(self, own.user), NoiseRatio()) for own in config.per_user
        ]
        self.scheme = Scheme(users, _PaperTransmitter(self))

    @cached_property
    def pilot(self) -> Array:
        """The Zadoff-Chu pilot (n,). Unless one is set, its root is the best for the estimator's grid."""
        waveform, root = self.config.waveform, self.settings.waveform.pilot_root
        doppler = self.truth.max_doppler if self.settings.link.max_doppler is None else self.config.max_doppler
        return pilot_of(waveform, root or best_root(waveform, self.truth.max_delay + 1, doppler))

    @cached_property
    def grid(self) -> tuple[int, float]:
        """The estimator's largest delay and Doppler: as they are set, or else those that the true channel can have."""
        if self.settings.link.max_doppler is not None:
            return self.truth.max_delay, self.config.max_doppler
        return self.truth.max_delay, DOPPLER_STEP * math.ceil(self.truth.max_doppler / DOPPLER_STEP - 1e-9)

    def points(self, user: int) -> Array:
        """Those that the present frame's bits map to, (symbols, points in each)."""
        modulate, slot = self.config.constellation.modulate, self._data[user]
        return self.work.once(("points", self._sent_key, user), lambda: modulate(self.bits.bits(self.work.frame, slot)))

    def symbols(self, user: int) -> Array:
        """Those that carry the `points`, (symbols, n)."""
        return (
            self.embedded.around(self.points(user)) if self.embedded and self.pilots_among_data else self.points(user)
        )

    def received_pilot(self, channels: Sequence[TapChannel], user: int = 0) -> Array:
        """The pilot after each of `channels`, with the present frame's noise, (antennas, n)."""
        if self.embedded:
            slot = replace(self._data[user], data_rows=np.arange(1))
            bits = SeededBits(self.settings.run.seed).bits(self.work.frame, slot)
            sent = self.embedded.around(self.config.constellation.modulate(bits)[:, self.embedded.data])[0]
        else:
            sent = self.pilot
        clean = np.array([self._through(channel, sent) for channel in channels])
        return self.noisy(self._data[user].label("pilot"), self.pilot_direction, clean)

    def receive(self, frame: int, slot: Slot, steady: bool) -> Reception:
        user, channels = slot.user, self.pilot_channels(slot.user)
        rows = np.zeros((len(channels), 1 + len(slot.data_rows), self.config.waveform.n), complex)
        if not (self.perfect or self.pilots_among_data):
            rows[:, 0] = self.work.once(("pilot", self.estimate_key, user), lambda: self.received_pilot(channels, user))
        if slot.bits:
            clean = self.work.once(
                ("uplink", self._sent_key, user, len(channels)),
                lambda: np.array([self._through(channel, self.symbols(user)) for channel in channels]),
            )
            rows[:, 1:] = self.noisy(slot.label("data"), self.pilot_direction, clean)
        if self.pilots_among_data:
            rows[:, 0] = rows[:, 1]
        return Reception(rows)

    def send(self, frame: int, slot: Slot, burst: Precoded, delay: int) -> bool:
        arrived = self.work.once(("downlink", self.precoding_key), lambda: self._at_each_user(burst.samples))
        for own, clean in zip(self._data, arrived, strict=True):
            gain = abs(inner_gain(clean, self.points(own.user))) + 1e-30 if self.config.qam else 1.0
            self.decoded[own.user] = self.decide(self.noisy(own.label("data"), "downlink", clean) / gain)
        return True

    def decide(self, values: Array) -> Decoded:
        """Hard decisions. No error power is measured."""
        return Decoded(values, self.config.constellation.demodulate(values), 0.0)

    def on_frame(self, record: FrameRecord) -> None:
        if self.direction == "uplink" and (prediction := record.uplink.prediction):
            record.uplink.fallback = not prediction.power
        super().on_frame(record)

    def score(self, record: FrameRecord) -> None:
        key: tuple[Hashable, int]
        if self.direction == "uplink":
            key, values = (self._sent_key, record.user), self.symbols(record.user)
        elif not record.user and (sent := record.downlink.signals.transmitted) is not None:
            key, values = (self.precoding_key, 0), sent
        else:
            return
        waveform = self.config.waveform
        counts = self.work.once(("papr", *key), lambda: papr_counts(waveform.modulate(values)[..., waveform.prefix :]))
        self.scores.add(Scores(counts))

    def _schedule(self, own: PhyConfig) -> Schedule:
        data = self._data[own.user]
        if self.direction == "uplink":
            return own.schedule.with_slots(replace(data, kind="uplink"))
        return own.schedule.with_slots(replace(own.uplink, data_rows=np.arange(0)), data)

    def _at_each_user(self, x: Array) -> list[Array]:
        return [np.sum(list(map(self._through, self.channels(own.user), x)), axis=0) for own in self._data]

    def _through(self, channel: TapChannel, x: Array) -> Array:
        """Every row of x meets the same taps. Those outside the prefix bring in the rows next to it."""
        waveform = self.config.waveform
        return waveform.demodulate(channel.convolve(waveform.modulate(x), -waveform.prefix, waveform.n))


class _PaperTransmitter:
    """The paper's BS sends no sync symbols."""

    def __init__(self, model: PaperModel) -> None:
        self._model, self._starts = model, np.zeros(model.settings.frame.downlink_symbols)
        self._precoder = make_precoder(model.config) if model.direction == "downlink" else None

    def map(self, user: int, frame: int, bits: Array) -> Array:
        return self._model.points(user)[None]

    def precode(self, users: Sequence[Addressee], factors: Array | None) -> Precoded:
        return self._model.work.once(self._model.precoding_key, lambda: self._precode(users))

    def _precode(self, users: Sequence[Addressee]) -> Precoded:
        if self._precoder:
            known = [[state.prediction.channel for state in user.states] for user in users]
            values = np.array([user.values for user in users])
            with suppress(NumericalError):
                x, converged = precode_checked(self._precoder, known, values, self._model.ridge, self._starts)
                return Precoded(x, fallback=not converged)
        return Precoded(plain_rows(users, self._model.config.antennas), fallback=self._precoder is not None)


class _PaperReceiver:
    """The paper's BS estimates each antenna's channel to a user from the one pilot, and holds that estimate."""

    def __init__(self, model: PaperModel, user: int) -> None:
        self._model, self._user, self._starts = model, user, np.zeros(model.settings.frame.downlink_symbols)
        self._equaliser = make_detector(model.config, model.receivers)
        if model.embedded and model.config.link.detector == "mmse":
            self._equaliser = EmbeddedEqualiser(model.config.waveform, model.embedded)

    def estimate(self, symbols: Array) -> list[Paths]:
        return self._model.work.once(("paths", self._model.estimate_key, self._user), lambda: self._paths(symbols))

    def track(self, snapshots: Sequence[Paths], time: float | None, window: int) -> list[ChannelState]:
        model = self._model
        known = model.work.once(("known", model.estimate_key, self._user), lambda: list(map(self._cut_down, snapshots)))
        held = (Prediction(channel, float(channel.taps.any()), 0.0, 0.0, "paths") for channel in known)
        return [ChannelState(prediction, model.noise_var[model.pilot_direction]) for prediction in held]

    def predict(self, states: Sequence[ChannelState], gap: float) -> Sequence[ChannelState]:
        return states

    def learn(self) -> bool:
        return False

    def learn_in_steps(self) -> Iterator[None]:
        return iter(())

    def equalise(self, bursts: Sequence[TrackedBurst]) -> Decoded:
        (burst,) = bursts
        states, symbols = burst.states, burst.symbols
        known = [state.prediction.channel for state in states]
        if embedded := self._model.embedded:
            return self._model.decide(
                np.array(list(self._around_pilots(embedded, known, symbols, states[0].noise_var)))
            )
        if not any(state.prediction.power for state in states):
            return self._model.decide(symbols[0, 1:])
        return self._model.decide(self._equaliser.equalise(known, symbols[:, 1:], states[0].noise_var, self._starts))

    def _around_pilots(
        self, embedded: EmbeddedPilot, known: list[TapChannel], symbols: Array, noise_var: float
    ) -> Iterator[Array]:
        """Each symbol's points, from the estimate that its own pilot gives."""
        waveform = self._model.config.waveform
        for row in range(1, symbols.shape[1]):
            if not self._model.perfect:
                known = list(map(self._cut_down, self._paths(symbols[:, row:])))
            y = symbols[:, row] - [apply_channel(waveform, each, embedded.pilot) for each in known]
            yield self._equaliser.equalise(known, y[:, None], noise_var, self._starts[:1])[0, embedded.data]

    def _paths(self, symbols: Array) -> list[Paths]:
        model = self._model
        if model.perfect:
            return [channel.paths() for channel in model.known_channels(self._user)]
        estimator = model.work.stage(model.estimate_key, self._make_estimator)
        return [estimator.estimate(pilot) for pilot in symbols[:, 0]]

    def _cut_down(self, paths: Paths) -> TapChannel:
        experiment, n = self._model.settings.experiment, self._model.config.waveform.n
        known = TapChannel.of(strongest(paths, experiment.strongest_atoms) if experiment.strongest_atoms else paths)
        return known if experiment.truncation is None else truncated(known, n, experiment.truncation)

    def _make_estimator(self) -> Estimator | EmbeddedEstimator:
        model, (max_delay, max_doppler) = self._model, self._model.grid
        if model.embedded:
            step = 1.0 if model.settings.channel.integer_doppler else _EMBEDDED_DOPPLER_STEP
            dopplers = step * np.arange(-round(max_doppler / step), round(max_doppler / step) + 1)
            noise_var = model.noise_var[model.pilot_direction]
            return EmbeddedEstimator(model.config.waveform, model.embedded, max_delay, dopplers, noise_var)
        try:
            return make_estimator(self._model.config, self._model.pilot, *self._model.grid, DOPPLER_STEP)
        except PluginError:
            raise
        except ValueError as error:
            raise InputError(f"the paper's frame cannot estimate this channel: {error}.") from None
