"""A sweep in one run on radios. The level steps down: the transmit gain, or the SNR of an imposed channel."""

from collections.abc import Callable, Sequence

import numpy as np
from msgspec import convert

from transceiver.dsp.arrays import Array
from transceiver.dsp.frontend.reciprocity import Correction
from transceiver.emulator.imposed import ImposedChannel
from transceiver.experiments.campaign import Campaign
from transceiver.experiments.counts import Outcome, PointProgress, is_tested
from transceiver.link.control.bs import BsControl
from transceiver.link.control.messages import PayloadKind
from transceiver.link.noise_ratio import NoiseRatio
from transceiver.link.policy import Policy, Scheme, UserStages, make_scheme
from transceiver.metrics.counter import frames_are_correlated
from transceiver.metrics.diagnosis import is_unpredictable
from transceiver.metrics.records import FrameRecord
from transceiver.metrics.result import Result
from transceiver.phy.bursts import Precoded
from transceiver.phy.config import PhyConfig
from transceiver.phy.downlink_transmitter import Addressee, DownlinkTransmitter
from transceiver.phy.guard import plugin_failures_to
from transceiver.radio.base import Radio
from transceiver.radio.tuning import imposed_profile
from transceiver.runtime.bs import BsRun
from transceiver.runtime.calibration import calibration_of, correction_of
from transceiver.runtime.realtime import DryRun, fitted_to_lead
from transceiver.settings.load import changed
from transceiver.settings.phy_config import phy_config
from transceiver.settings.schema import ENDLESS, ChannelSettings, Settings
from transceiver.support.errors import LinkError
from transceiver.support.plugin_files import PluginError

# Frames that are not counted after a step, while the radio settles and both ends measure their SNR anew.
_SETTLE = 24
_CHECK_EVERY = 50


class _FewerAntennas(DownlinkTransmitter):
    """Precodes for the first antennas of a radio that has `opened` more, and leaves the others silent."""

    def __init__(self, config: PhyConfig, correction: Correction | None, opened: int) -> None:
        super().__init__(config, correction)
        self._used, self._silent = config.antennas, opened - config.antennas

    def precode(self, users: Sequence[Addressee], factors: Array | None = None) -> Precoded:
        users = [user._replace(states=user.states[: self._used]) for user in users]
        burst = super().precode(users, None if factors is None else factors[: self._used])
        burst.samples = np.pad(burst.samples, ((0, self._silent), (0, 0)))
        return burst


class _Stepping(Policy):
    """At each level the schemes alternate frame by frame, until all of them are done.

    Only the downlink's waveform alternates. The uplink has the first point's, so all are precoded from one estimate.
    """

    tolerant, steady = True, False

    def __init__(self, campaign: Campaign, progress: dict[int, PointProgress]) -> None:
        self._campaign, self._progress = campaign, progress
        opened = {"radio.antennas": _most_antennas(campaign)}
        first = changed(campaign.points[0].settings, opened)
        correction = correction_of(calibration_of(first), first)
        self._steps = level_steps(campaign, progress)
        self._noise_ratios = [NoiseRatio() for _ in range(first.link.users)]
        self._schemes: dict[object, Scheme] = {}
        shared: dict[object, Sequence[UserStages]] = {}
        for key, settings in {_scheme_key(point.settings): point.settings for point in campaign.points}.items():
            config, link = phy_config(changed(settings, opened)), settings.link
            scheme = make_scheme(config, correction)
            if settings.radio.antennas < config.antennas:
                scheme = scheme._replace(transmitter=_FewerAntennas(phy_config(settings), correction, config.antennas))
            # This compiles the scheme, and lets a plug-in fail, before anything is on the air.
            DryRun(config, scheme).compile()
            # One tracker for all schemes with one estimator, so that each has the frame just before as its history.
            tracking = shared.setdefault((link.estimator, link.omp_atoms), scheme.users)
            users = zip(scheme.users, tracking, self._noise_ratios, strict=True)
            self._schemes[key] = scheme._replace(
                users=[own._replace(receiver=other.receiver, noise_ratio=ratio) for own, other, ratio in users]
            )
        super().__init__(*self._schemes.values())
        self._turns = tuple(dict.fromkeys(point.settings.waveform for point in campaign.points))
        self.waveforms = self._turns if len(self._turns) > 1 else ()
        self._point_of_frame: dict[int, int] = {}
        self._closed: dict[int, dict[int, FrameRecord]] = {}
        self._settled_at, self._draining = 0, False

    def begin(self, radio: Radio) -> None:
        self._radio, settings = radio, self._campaign.points[0].settings
        emulated = radio.info.details.get("settings", {}).get("channel")
        drawn = settings.channel if imposed_profile(settings) else emulated and convert(emulated, ChannelSettings)
        self._correlated = frames_are_correlated(drawn, imposed_profile(settings))

    def scheme(self, frame: int, planned: bool) -> Scheme:
        if self._draining and not self._point_of_frame:
            self._next_level(frame)
        turn, which = divmod(frame, len(self._turns))
        due = [at for at in self._steps[0] if self._campaign.points[at].settings.waveform == self._turns[which]]
        working = [index for index in due if not self._progress[index].failure] or due
        index = working[turn % len(working)]
        point, in_the_air = self._progress[index], list(self._point_of_frame.values()).count(index)
        if planned and frame >= self._settled_at and not self._draining and point.frames + in_the_air < point.budget:
            self._point_of_frame[frame] = index
        return self._schemes[_scheme_key(self._campaign.points[index].settings)]

    def on_frame(self, record: FrameRecord) -> None:
        if (index := self._point_of_frame.get(record.frame)) is None:
            return
        settings, scores = self._campaign.points[index].settings, self._progress[index].scores
        # There is little time between two frames, so one slot stands for them all.
        if not record.user:
            scores.add_downlinks(record.downlinks[-1:], settings.waveform.subcarriers)
        if (prediction := record.uplink.prediction) and is_tested(settings, self._correlated):
            scores.add_prediction(prediction.tested_error, prediction.tested_power)

    def on_closed(self, record: FrameRecord) -> None:
        if record.frame not in self._point_of_frame:
            return
        closed = self._closed.setdefault(record.frame, {})
        closed[record.user] = record
        if len(closed) < len(self._noise_ratios):
            return
        index, records = self._point_of_frame.pop(record.frame), [closed[user] for user in range(len(closed))]
        del self._closed[record.frame]
        point, config = self._progress[index], phy_config(self._campaign.points[index].settings)
        unpredictable = any(is_unpredictable(config, each.uplink.prediction) for each in records)
        point.take(Outcome([each.downlink for each in records], unpredictable))
        if point.frames % _CHECK_EVERY == 0 or point.frames == point.budget:
            self._drain_if_done()

    def on_plugin_failure(self, error: PluginError) -> None:
        """Fail the points of the present level that use the plug-in. The link goes on with the others."""
        for index in self._steps[0]:
            if not (point := self._progress[index]).done and self._campaign.points[index].uses_plugin_of(str(error)):
                point.failure, point.done = str(error), True
        self._drain_if_done()

    def _drain_if_done(self) -> None:
        self._draining |= not any(self._progress[i].frames_left(self._campaign.precision) for i in self._steps[0])

    def _next_level(self, frame: int) -> None:
        """No counted frame is in the air, so the level may change."""
        for index in self._steps[0]:
            self._progress[index].done = True
        if len(self._steps) == 1:
            self.finished = True
            return
        before, after = (self._campaign.points[step[0]].settings for step in self._steps[:2])
        del self._steps[0]
        if (gain := after.radio.tx_gain) is not None and gain != before.radio.tx_gain:
            self._radio.set_gains(gain, self._radio.info.rx_gain)
        if isinstance(self._radio, ImposedChannel):
            self._radio.set_snr(after.channel.snr)
        # The UE's SNR at one level says nothing about that at another.
        for ratio in self._noise_ratios:
            ratio.reset()
        self._settled_at, self._draining = frame + _SETTLE, False


def _scheme_key(settings: Settings) -> object:
    return settings.link, settings.waveform, settings.radio.antennas


def _most_antennas(campaign: Campaign) -> int:
    return max(point.settings.radio.antennas for point in campaign.points)


def level_steps(campaign: Campaign, progress: dict[int, PointProgress]) -> list[list[int]]:
    """The points of each unfinished level, highest first, since the link must come up before it can be followed."""
    steps: dict[tuple[float, float], list[int]] = {}
    for index, point in enumerate(campaign.points):
        steps.setdefault((point.settings.radio.tx_gain or 0, point.settings.channel.snr), []).append(index)
    unfinished = {index for index, point in progress.items() if point.frames < point.budget and not point.done}
    return [steps[level] for level in sorted(steps, reverse=True) if unfinished & set(steps[level])]


def run_radios(campaign: Campaign, progress: dict[int, PointProgress], on_progress: Callable[[Result], None]) -> Result:
    """Be the BS of one run, with `afdm ue` at the other end. There must be a level left to measure."""
    steps = level_steps(campaign, progress)
    points = [campaign.points[index].settings for index in steps[0]]
    # The UE does the same for every precoder, but nothing for the conventional downlink.
    settings = min(points, key=lambda point: phy_config(point).traits.conventional)
    frames = len(steps) * (len(points) * (settings.run.frames + _CHECK_EVERY) + 10 * _SETTLE)
    settings = changed(settings, {"run.frames": min(frames, ENDLESS), "radio.antennas": _most_antennas(campaign)})
    if (fitted := fitted_to_lead(settings)[0]).frame != settings.frame:
        raise LinkError(
            "late bursts",
            f"only {fitted.frame.downlink_symbols} downlink symbols fit in the lead with this solver. "
            "Set frame.downlink_symbols lower than that, or use --solver fast.",
        )
    policy = _Stepping(campaign, progress)
    payload: PayloadKind = "test packets" if settings.link.fec else "test bits"
    with plugin_failures_to(policy.on_plugin_failure):
        return BsRun(settings, BsControl(settings), on_progress, policy=policy, test_payload=payload).run()
