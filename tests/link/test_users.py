"""Several antennas and several users, on the whole link in one process."""

import json
from itertools import pairwise

import numpy as np
import pytest
from helpers import bursts_of, inline, settings
from hypothesis import given
from hypothesis import strategies as st
from scipy.special import erfc
from scipy.stats import sem

import transceiver as tr
from transceiver.dsp.channel import TapChannel
from transceiver.dsp.frontend.antenna_factors import SoundingFit, antenna_factors, fit_sounding
from transceiver.dsp.frontend.baseband import Baseband
from transceiver.dsp.frontend.shaper import Shaper
from transceiver.dsp.stacked import StackedChannel
from transceiver.emulator.channel.users import per_user
from transceiver.link.calibration_file import read_calibration
from transceiver.link.control.messages import UeLink
from transceiver.metrics.expected_ber import expected_ber, joint_gains
from transceiver.metrics.records import Observer
from transceiver.phy.bursts import PrecodingProblem
from transceiver.radio.tuning import tuning_of
from transceiver.runtime.calibration import calibration_bench, correction_of
from transceiver.runtime.resolve import derived
from transceiver.runtime.simulation import Simulation, calibrate, correction_for
from transceiver.settings.load import load_settings
from transceiver.settings.phy_config import phy_config
from transceiver.support.errors import InputError
from transceiver.support.files import write_json

TWO = {"radio__antennas": 2, "link__users": 2}
CYCLES = {"frame__cycle": "1ms", "link__lead": "1ms", "channel__profile": "eva"}
# Random phases at each antenna, and no filters that would need a calibration file.
PHASES = {"frontend__random_start": True}


def on_usrp(**values):
    chosen = settings(channel__frontend="usrp", **values)
    return Simulation(chosen, correction_for(chosen))


class SpoiltUplinks(Observer):
    def __init__(self):
        self.frames = []

    def on_frame(self, record):
        counts = record.uplink.counts
        if record.planned and not (counts and counts.errors < 0.1 * record.uplink.slot.bits and not counts.lost_slots):
            self.frames.append((record.user, record.frame))


def works(result, most):
    assert result.diagnosis is None
    assert all(user.slots.lost <= 0.01 * user.slots.planned for user in result.users)
    return all(user.downlink.ber <= most for user in result.users)


@given(st.integers(1, 8), st.sampled_from([None, "0.5ms", "1ms", "3ms"]), st.sampled_from(["1ms", "4ms", "11ms"]))
def test_no_two_bursts_overlap_and_all_users_get_the_same_share(users, cycle, lead):
    config = phy_config(settings(radio__antennas=users, link__users=users, frame__cycle=cycle, link__lead=lead))
    whole = config.whole_schedule
    spans = sorted((slot.start % whole.length, slot.length) for slot in whole.slots)
    spans = [(whole.beacon_start, whole.beacon_length), *spans, (whole.length + whole.beacon_start, 0)]
    assert all(start + length + config.edge <= later for (start, length), (later, _) in pairwise(spans))
    assert (
        len({(own.schedule.pooled("uplink").bits, own.schedule.pooled("downlink").bits) for own in config.per_user})
        == 1
    )
    assert len({own.pilot_root for own in config.per_user}) == users
    assert config.least_lead_s >= float(lead[:-2]) / 1e3 - 1e-9


def test_each_users_values_may_be_a_list_in_a_file(tmp_path):
    (path := tmp_path / "lab.toml").write_text('[channel]\nuser_loss = [0, 7.5]\nuser_speed = ["36 km/h", "0km/h"]\n')
    channel = load_settings(config=path).channel
    assert [per_user(channel, name) for name in ("user_loss", "user_speed")] == [[0, 7.5], [10, 0]]


def test_the_rate_is_summed_over_the_users():
    one, two = (derived(settings(**CYCLES, radio__antennas=2, link__users=users)) for users in (1, 2))
    assert two["downlink_bps"] == 2 * one["downlink_bps"]


@pytest.mark.parametrize(
    ("values", "message"),
    [
        ({"link__users": 2}, "Give --antennas 2"),
        ({**TWO, "link__precoder": "mmse-receiver"}, "cannot separate users"),
        ({"radio__antennas": 8, "waveform__subcarriers": 256, "link__solver": "osqp"}, "1024 subcarriers over all"),
        ({"radio__antennas": 8, "link__lead": "400ms"}, "samples over all antennas"),
        ({"radio__antenna": "2"}, "give --antennas 2"),
    ],
)
def test_what_cannot_work_is_refused(values, message):
    with pytest.raises(InputError, match=message):
        settings(**values)


@pytest.mark.parametrize(("antennas", "users"), [(2, 1), pytest.param(4, 2, marks=pytest.mark.long)])
def test_orthogonal_users_in_white_noise_match_the_closed_form(antennas, users):
    """Each user has the gain of all antennas: with the whole of its own power up, and with its share down."""
    values = {
        "radio__antennas": antennas,
        "link__users": users,
        "channel__snr": 4,
        "channel__uplink_snr": 7 - 10 * np.log10(antennas),
    }
    result = inline(channel__profile="awgn", link__precoder="mmse", run__frames=30, **values, **PHASES).run()
    down, up = (erfc(np.sqrt(snr / 2)) / 2 for snr in (10**0.4 * antennas / users, 10**0.7))
    for user in result.users:
        assert 0.9 * down < user.downlink.ber < 1.35 * down
        assert 0.85 * up < user.uplink.ber < 1.25 * up


def test_two_users_at_625_km_h_are_counted_apart_and_together():
    link = inline(**TWO, **PHASES, channel__snr=15, run__frames=40)
    result = link.run()
    assert works(result, 1.2e-2)
    assert result.notes == []
    assert [user.frames.planned for user in result.users] == [40, 40]
    for name in ("bits", "errors", "goodput_bps"):
        assert getattr(result.downlink, name) == pytest.approx(
            sum(getattr(user.downlink, name) for user in result.users)
        )
    (tx0, rx0), (tx1, rx1) = (antenna.phases for antenna in link.air.radios["bs"].antennas)
    # The emulator's receivers subtract their oscillator's phase.
    error = np.exp(1j * (np.radians(result.antennas[1].phase_deg) - (tx1 + rx1 - tx0 - rx0)))
    assert abs(np.angle(error, deg=True)) < min(2, 4 * result.antennas[1].uncertainty_deg)


def test_the_antennas_share_the_power_and_report_their_peaks():
    link = inline(**TWO, run__frames=4)
    result, sent = bursts_of(link)
    antennas, powers = result.antennas, np.hstack(bursts := [abs(burst) ** 2 for burst in sent])
    assert max(burst.sum(axis=0).mean() for burst in bursts) <= 1.0001 * link.config.level**2
    assert [each.peak_dbfs for each in antennas] == pytest.approx(10 * np.log10(powers.max(axis=1)), abs=0.01)
    assert [each.mean_dbfs for each in antennas] == pytest.approx(10 * np.log10(powers.mean(axis=1)), abs=0.02)


def test_without_the_antenna_calibration_the_link_fails_and_says_why():
    result = inline(**TWO, **PHASES, radio__calibration="off", run__frames=20).run()
    assert result.diagnosis.stage == "reciprocity"
    assert "phase between the BS's antennas" in result.diagnosis.message
    assert result.antennas[1].phase_deg is None


def test_the_frames_of_a_ue_that_leaves_are_lost_and_not_blamed_on_its_link():
    link = inline(**TWO, run__frames=24)
    while link.statistics.planned < 8:
        link.bs.loop.step()
        link.step_ue()
    link.ues[1].exchange, link.ues[1].run_to = UeLink().exchange, lambda _: None
    link.bs.leave(1)
    result = link.run()
    assert [user.frames.lost for user in result.users] == [0, 16]
    assert result.users[1].uplink.snr_db == pytest.approx(20, abs=2)
    assert result.notes == ["UE 1 was away or still joining in 16 frames, which count as lost."]


@pytest.mark.long
def test_without_precoding_each_user_hears_the_other():
    result = inline(**TWO, link__precoder="none", run__frames=20).run()
    assert result.diagnosis is None
    assert all(user.downlink.ber > 0.15 for user in result.users)


@pytest.mark.long
def test_users_that_differ_in_loss_speed_and_delay_get_the_same_errors():
    own = {"channel__user_loss": "0dB 12dB", "channel__user_speed": "3km/h 400km/h", "channel__user_delay": "90us 2us"}
    result = on_usrp(**TWO, **own, channel__snr=24, run__frames=60).run()
    near, far = result.users
    assert works(result, 1.2e-2)
    assert near.uplink.snr_db - far.uplink.snr_db == pytest.approx(12, abs=1.5)
    # A weak user with the noise of the strong one would have a hundred times its errors.
    assert far.downlink.errors < 10 * near.downlink.errors + 30


@pytest.mark.long
@pytest.mark.parametrize("frame", [{}, {**CYCLES, "channel__speed": "10km/h"}], ids=["long", "cycles"])
def test_a_slip_at_one_ue_costs_the_other_no_downlink(frame):
    chosen = settings(**TWO, **frame, frontend__slips="ue1.tx@70:1500", run__frames=26)
    result = Simulation(chosen, observers=[spoilt := SpoiltUplinks()]).run()
    assert result.users[0].frames.lost == 0
    assert {user for user, _ in spoilt.frames} == {1}
    assert 70 <= max(frame for _, frame in spoilt.frames) <= 80


@pytest.mark.long
@pytest.mark.parametrize(
    ("values", "most"),
    [
        ({**TWO, "channel__profile": "flat", "channel__speed": "1km/h", "run__frames": 100}, 2e-2),
        ({**TWO, **CYCLES, "channel__speed": "10km/h", "run__frames": 30}, 5e-3),
        ({"radio__antennas": 2, **CYCLES, "channel__speed": "50km/h", "run__frames": 20}, 1e-2),
        (
            {
                "radio__antennas": 3,
                "link__users": 2,
                "link__modulation": "16qam",
                "channel__snr": 25,
                "run__frames": 20,
            },
            5e-3,
        ),
    ],
)
def test_other_channels_frames_and_sizes(values, most):
    assert works(on_usrp(**values).run(), most)


@pytest.mark.long
def test_one_user_gets_plain_symbols_only_where_all_antennas_together_do_worse():
    slow, fast = (
        inline(radio__antennas=2, channel__profile="eva", channel__speed=speed, run__frames=30).run()
        for speed in ("10km/h", "30km/h")
    )
    assert slow.slots.fallback < 18 < 24 < fast.slots.fallback
    # The front end is ideal, so the true phase is 0 however poor the predictions are.
    assert abs(fast.antennas[1].phase_deg) < 4 * fast.antennas[1].uncertainty_deg


@pytest.mark.long
def test_a_calibration_file_has_every_user_and_antenna(tmp_path):
    rough = {**TWO, "channel__frontend": "usrp", "frontend__filter_ripple": 1.5, "channel__snr": 30, "run__frames": 20}
    chosen = settings(**rough, channel__speed="100km/h")
    write_json(path := tmp_path / "rig.json", calibrate(calibration_bench(chosen)))
    assert json.loads(path.read_text())["format"] == 2
    whole = read_calibration(path)
    # The first user's response at the first antenna stands in for those that a file lacks.
    first_only = type(whole)(**{name: getattr(whole, name) for name in whole.__struct_fields__ if "other" not in name})
    good, poor = (Simulation(chosen, correction_of(each, chosen)).run() for each in (whole, first_only))
    assert good.downlink.evm_db < poor.downlink.evm_db - 4
    assert whole.differences(tuning_of(chosen), good.radios) == []
    assert "number of antennas is 1" in first_only.differences(tuning_of(chosen), good.radios)[0]


@given(st.integers(2, 5), st.floats(-8, 8), st.floats(-0.05, 0.05), st.integers(0, 1000))
def test_the_antennas_factors_are_found_at_any_timing_and_frequency(antennas, lag, frequency, seed):
    rng = np.random.default_rng(seed)
    factors = rng.uniform(0.7, 1.4, antennas) * np.exp(2j * np.pi * rng.uniform(size=antennas))
    frames = []
    for _ in range(3):
        expected = rng.normal(size=(antennas, 640, 2)).view(complex)[..., 0]
        noise = 0.2 * rng.normal(size=(640, 2)).view(complex)[:, 0]
        first, burst = Shaper(4).shape(factors @ expected + noise, 4 * lag, frequency / 4, phase=rng.uniform())
        frames.append([fit_sounding(Baseband(burst, first, 4, 0.0), 0.0, expected, 12)])
    found = antenna_factors(frames).values
    assert found / found[0] == pytest.approx(factors / factors[0], rel=0.05)


def soundings_at(phases, snrs):
    """One for each frame, in which the second of two antennas seems to have that phase."""
    return [
        [SoundingFit(snr * np.eye(2), snr * np.exp(1j * np.array([0, phase])), snr)]
        for phase, snr in zip(phases, snrs, strict=True)
    ]


@given(st.integers(8, 64), st.floats(0.01, 0.15), st.integers(0, 1000))
def test_the_factors_uncertainty_is_the_standard_error_of_the_frames_mean(frames, spread, seed):
    phases = np.random.default_rng(seed).normal(1, spread, frames)
    found = antenna_factors(soundings_at(phases, np.full(frames, 1e3)))
    assert np.angle(found.values[1]) == pytest.approx(phases.mean(), abs=0.1 * sem(phases))
    assert found.errors[1] == pytest.approx(sem(phases), rel=0.03)


@pytest.mark.parametrize(("error", "loud_share"), [(0, 100 / 103), (1e-4, 50 / (50 + 3 / 1.01)), (10, 1 / 4)])
def test_a_loud_sounding_counts_for_more_only_while_noise_outweighs_the_predictions_error(error, loud_share):
    found = antenna_factors(soundings_at([0.1, 0, 0, 0], [1e4, 100, 100, 100]), error)
    assert np.angle(found.values[1]) == pytest.approx(0.1 * loud_share, rel=0.003)


@given(st.integers(0, 1000))
def test_noise_is_no_sounding(seed):
    noise, *expected = np.random.default_rng(seed).normal(size=(3, 3000, 2)).view(complex)[..., 0]
    assert fit_sounding(Baseband(noise.astype(np.complex64), 0, 4, 0.0), 100.0, np.array(expected)[:, :640], 12) is None


@pytest.mark.parametrize(("users", "antennas", "snr"), [(2, 2, 12), (2, 4, 5), (1, 3, 3)])
def test_the_promise_for_several_antennas_is_what_a_dense_precoder_gives(users, antennas, snr, rng):
    config, noise = phy_config(settings(radio__antennas=antennas, link__users=users)), 10 ** (-snr / 10)
    taps = rng.normal(size=(users, antennas, 3, 2)).view(complex)[..., 0] / 6**0.5
    h = np.block([[config.waveform.channel_matrix(tr.Paths(own, [0, 1, 2], [0, 0, 0])) for own in row] for row in taps])
    matrix = h.conj().T @ np.linalg.inv(h @ h.conj().T + users * noise * np.eye(len(h)))
    bits = rng.integers(2, size=(600, 2 * len(h)))
    y = config.constellation.modulate(bits) @ (h @ matrix).T * 8 / np.linalg.norm(matrix)
    y += rng.normal(size=(*y.shape, 2)).view(complex)[..., 0] * (noise / 2) ** 0.5
    channels = [[TapChannel(np.zeros(1), own[None]) for own in row] for row in taps]
    gains = joint_gains(
        config, [PrecodingProblem(StackedChannel.of(config.waveform, channels), None, noise, np.zeros(1), None, noise)]
    )
    measured = (config.constellation.demodulate(y) != bits).mean()
    assert expected_ber(config, gains, np.ones(1), True)[0] == pytest.approx(measured, rel=0.25)
