"""What a run has measured that can explain its errors, and the remedies that its settings leave room for."""

import math
from collections import defaultdict
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from transceiver.dsp.arrays import Array, power
from transceiver.dsp.channel import TapChannel
from transceiver.dsp.pilots import MIN_PILOTS
from transceiver.metrics.records import FrameRecord, Observer, SlotRecord
from transceiver.metrics.result import Diagnosis
from transceiver.phy.config import MAX_DOPPLER, PULSE_TAILS, PhyConfig

# A tap with this share of the strongest one's power counts as a path.
_PATH_LEVEL = 0.03
# To save time, the means are over the first frames and then over one in so many. The span is in fewer of those still.
_FIRST_FRAMES, _LATER_EVERY, _SPAN_EVERY = 48, 7, 3
# The pilots fit the estimator's model badly when it leaves this many times the noise of the silent slot.
_MISFIT = 2.0
# Radios without timestamps know the lead to about this.
_LEAD_UNCERTAINTY_S = 2e-3
# With this back-off, a Rapp amplifier's distortion is below any noise that the link meets.
_LINEAR_DB = 12.0
_WITHIN_SLOT = np.array([0.2, 0.5, 0.8])


@dataclass
class Setup:
    """What is known of the radios.

    Attributes:
        timestamps: whether all have them.
        uncalibrated: whether they have filters, and no calibration is applied.
        antennas_calibrated: whether the run measures the factors between the BS's antennas.
        amplifier_backoff_db: that of the emulator's amplifier, if the BS's settings have one.
        lead_remedy: on a real clock, what to do about late downlinks if there are many. That has a note of its own.
    """

    timestamps: bool = True
    uncalibrated: bool = False
    antennas_calibrated: bool = False
    amplifier_backoff_db: float | None = None
    lead_remedy: Callable[[], str | None] = lambda: None


class Evidence(Observer):
    """Means over one user's planned frames."""

    def __init__(self, config: PhyConfig, setup: Setup | None = None) -> None:
        self._config, self._setup = config, setup or Setup()
        self._sums, self._weights = defaultdict[str, float](float), defaultdict[str, float](float)
        self._transmit_clipping, self._slipped, self._run, self._closed = 0.0, False, 0, 0

    def on_frame(self, record: FrameRecord) -> None:
        self._run += record.planned
        uplink, n = record.uplink, self._config.waveform.n
        if not (
            record.planned
            and _is_sampled(self._run)
            and uplink.levels
            and uplink.signals.snapshots
            and uplink.prediction
            and uplink.prediction.power
        ):
            return
        self._add("misfit", uplink.signals.snapshots.noise_var, uplink.levels.noise)
        self._add("error", uplink.prediction.error, uplink.prediction.power)
        self._add("spread", uplink.prediction.spread)
        first = not self._weights["span"]
        if (channel := uplink.signals.channel) is not None and (first or record.frame % _SPAN_EVERY == 0):
            if not self._config.cycle:
                level, moment, second_moment = doppler_moments(channel, uplink.slot.length / n * _WITHIN_SLOT)
                self._add("doppler", moment, level)
                self._add("doppler squared", second_moment, level)
            profile = channel.profile(np.array([0, uplink.slot.length / n]))
            paths = np.flatnonzero(profile > max(_PATH_LEVEL * profile.max(), uplink.levels.noise))
            self._add("span", float(paths[-1] - paths[0]) if len(paths) else 0.0)

    def on_closed(self, record: FrameRecord) -> None:
        self._closed += record.planned
        self._slipped |= record.planned and record.uplink.slipped
        if not _is_sampled(self._closed):
            return
        if record.planned:
            self._add_levels("BS", record.uplink)
            self._add_levels("UE", record.downlink)
        if record.report and (sent := record.report.transmit) and sent.samples:
            self._transmit_clipping = sent.clipped / sent.samples

    def likeliest_cause(self, uplink_is_poor: bool) -> Diagnosis:
        """Why there are more errors than the noise explains. A poor uplink rules out what only the downlink meets."""
        causes = (*self._signal_faults(), *self.model_faults(), *(() if uplink_is_poor else self._downlink_faults()))
        return causes[0] if causes else self._distortion()

    def model_faults(self) -> Iterator[Diagnosis]:
        """The ways in which the channel is beyond what the receivers are set up for."""
        config, pilots = self._config, len(self._config.uplink.known_rows)
        if (span := round(self._mean("span"))) + PULSE_TAILS > config.taps and span:
            yield Diagnosis(
                "delay spread",
                f"The paths span {span} samples or more, and with the pulse's tails they do not fit in the "
                f"{config.taps} of link.taps and the prefix. {wider_window(config, span)}",
            )
        if _has_too_few_pilots(config):
            yield Diagnosis(
                "prediction",
                f"With {pilots} of frame.pilots the BS cannot follow a moving channel. {prediction_remedy(config)}",
            )
        if self._mean("spread") > 0.8 * config.doppler_reach / 2 and self._misfit > _MISFIT:
            yield Diagnosis("prediction", f"The Doppler is beyond link.max_doppler. {doppler_remedy(config)}")

    def _signal_faults(self) -> Iterator[Diagnosis]:
        for end in ("BS", "UE"):
            if (tone := self._mean(f"{end} tone")) > 0.4:
                yield Diagnosis(
                    "interference",
                    f"{tone:.0%} of what the {end} receives in its silent slot is a tone, and not noise. Switch the "
                    "interferer off (on the emulator, channel.interferer), or use another --frequency.",
                )
            if (clipped := self._mean(f"{end} clipped")) > 0.005:
                yield Diagnosis(
                    "clipping", f"{clipped:.1%} of the {end}'s received samples are at full scale. Lower its --rx-gain."
                )
        if self._transmit_clipping > 0.01:
            yield Diagnosis(
                "clipping", f"The UE clips {self._transmit_clipping:.0%} of what it sends. Raise radio.backoff."
            )
        if (backoff_db := self._setup.amplifier_backoff_db) is not None and backoff_db < _LINEAR_DB:
            yield Diagnosis(
                "clipping",
                f"The amplifiers distort at a back-off of {backoff_db:g} dB. Raise frontend.amplifier_backoff.",
            )
        if self._slipped:
            yield Diagnosis(
                "lost samples",
                "A stream lost samples, so that the uplink jumped and had to be found again. Free the processor and "
                "the USB bus (on the emulator, see frontend.slips and frontend.loss_interval).",
            )
        for end in ("BS", "UE"):
            if (disturbed := self._mean(f"{end} disturbed")) > 0.02:
                yield Diagnosis(
                    "interference",
                    f"In {disturbed:.0%} of the frames the {end}'s silent slot was far louder than usual. Look for "
                    "another transmitter, or use another --frequency.",
                )

    def _downlink_faults(self) -> Iterator[Diagnosis]:
        config, spread_hz = self._config, self.doppler_spread_hz
        if not config.traits.precodes:
            return
        if config.antennas > 1 and not self._setup.antennas_calibrated:
            yield Diagnosis(
                "reciprocity",
                "The uplink works, but the phase between the BS's antennas is not calibrated, so their signals do not "
                "add up as they were precoded to. Leave out --calibration off, and the BS measures it at the start.",
            )
        if not self._setup.timestamps and spread_hz * _LEAD_UNCERTAINTY_S > 0.05:
            yield Diagnosis(
                "prediction",
                "Without timestamps the BS knows the lead only to some milliseconds, and a Doppler spread of "
                f"±{spread_hz:.0f} Hz needs it to {1e3 * 0.05 / spread_hz:.2g} ms. Use radios with timestamps, or a "
                "slower channel (on the emulator, --speed 1km/h).",
            )
        if self._setup.uncalibrated:
            yield Diagnosis(
                "reciprocity",
                "The uplink works, but the radios are not calibrated, so the downlink's channel is not the uplink's. "
                "Run `afdm calibrate`, and give its file to --calibration.",
            )
        error_db = 10 * math.log10(self._mean("error") + 1e-10)
        yield Diagnosis(
            "prediction",
            f"The likeliest cause is the prediction over the lead of {1e3 * config.least_lead_s:.3g} ms, whose error "
            f"the tracker puts at {error_db:.0f} dB. {prediction_remedy(config)}",
        )

    def _distortion(self) -> Diagnosis:
        if self._misfit > _MISFIT:
            return Diagnosis(
                "uplink estimate",
                f"The estimator leaves {10 * math.log10(self._misfit):.0f} dB more of the pilots unexplained than the "
                "noise does. Look for phase noise, an I/Q image or too few converter bits, or for a Doppler beyond "
                f"link.max_doppler. {doppler_remedy(self._config)}",
            )
        return Diagnosis(
            "uplink estimate",
            "The likeliest cause is a channel that moves too fast for the pilots, or for link.max_doppler. "
            f"{_choices(_more_pilots(self._config))}",
        )

    @property
    def doppler_spread_hz(self) -> float:
        """The half-width of the channel's Doppler spectrum.

        The tracker's is right for rays, and with cycles. For fading in the long frame it is a model's, and up to twice
        too wide. There the channel's own RMS spread gives it: that of Jakes fading is the highest Doppler over √2.
        """
        variance = max(self._mean("doppler squared") - self._mean("doppler") ** 2, 0.0)
        jakes = math.inf if self._config.cycle else math.sqrt(2 * variance)
        return min(self._mean("spread"), jakes) * self._config.spacing_hz

    @property
    def white_share(self) -> float:
        """How much of what the estimator takes for noise is there in the silent slot too."""
        return 1 / max(self._misfit, 1.0)

    @property
    def _misfit(self) -> float:
        return self._mean("misfit")

    def _add_levels(self, end: str, slot: SlotRecord) -> None:
        if slot.levels:
            self._add(f"{end} tone", slot.levels.tone)
            self._add(f"{end} clipped", slot.levels.clipped)
            self._add(f"{end} disturbed", slot.disturbed)

    def _add(self, name: str, value: float, weight: float = 1.0) -> None:
        if math.isfinite(value + weight):
            self._sums[name] += value
            self._weights[name] += weight

    def _mean(self, name: str) -> float:
        return self._sums[name] / self._weights[name] if self._weights[name] else 0.0


def doppler_moments(channel: TapChannel, times: Array) -> tuple[float, float, float]:
    """Its power summed over `times`, and that weighted by the Doppler and by its square, in subcarrier spacings."""
    taps, slopes = channel.at(times), channel._replace(taps=channel.taps * channel.doppler[:, None]).at(times)
    return float(power(taps).sum()), float(np.vdot(taps, slopes).real), float(power(slopes).sum())


def _is_sampled(frames: int) -> bool:
    return frames <= _FIRST_FRAMES or frames % _LATER_EVERY == 0


def wider_window(config: PhyConfig, span: int) -> str:
    """How to make room for paths that span so many samples."""
    taps = span + PULSE_TAILS + 2
    if taps > config.waveform.n // 2:
        return "Lower waveform.spacing, so that they span fewer samples."
    return f"Give --set waveform.prefix={max(taps - 1, config.waveform.prefix)} --set link.taps={taps}."


def doppler_remedy(config: PhyConfig) -> str:
    if config.max_doppler >= MAX_DOPPLER:
        return "Raise waveform.spacing and link.max_doppler together."
    return f"Raise link.max_doppler, up to {MAX_DOPPLER * config.spacing_hz:.0f}."


def prediction_remedy(config: PhyConfig) -> str:
    if config.cycle:
        shorter = ["a shorter --lead"] * (config.lead > config.cycle) + ["a shorter --cycle"] * (
            config.cycle > 0.75e-3 * config.rate_hz
        )
        return _choices(shorter + _lower_modulation(config))
    shorter = ["--cycle 1ms"] * _fits_cycles(config) + ["a shorter --lead"] * (config.lead > 1.2 * config.shortest_gap)
    shorter += ["fewer frame.downlink_symbols"] * (len(config.downlink.data_rows) > 1)
    return _choices(_more_pilots(config)[: _has_too_few_pilots(config)] or shorter + _more_pilots(config))


def _fits_cycles(config: PhyConfig) -> bool:
    """Whether 1 ms holds eight symbols, and the guard is not set for radios without timestamps."""
    return 8 * config.waveform.length + 2 * config.edge < 1e-3 * config.rate_hz > config.guard


def _has_too_few_pilots(config: PhyConfig) -> bool:
    return len(config.uplink.known_rows) < MIN_PILOTS and not config.cycle


def _lower_modulation(config: PhyConfig) -> list[str]:
    return ["a lower --modulation"] * (config.constellation.order > 2)


def _more_pilots(config: PhyConfig) -> list[str]:
    """And the other ways to bear a poor estimate."""
    slot = config.uplink
    remedies = [f"more frame.pilots (up to {slot.symbols - 1})"] * (len(slot.data_rows) > 1)
    remedies = remedies or ["more frame.uplink_symbols with more frame.pilots"] * (slot.symbols < 256)
    return remedies + _lower_modulation(config)


def _choices(remedies: list[str]) -> str:
    *others, last = *remedies, "a slower channel"
    return f"Try {', '.join(others)}{' or ' * bool(others)}{last}."
