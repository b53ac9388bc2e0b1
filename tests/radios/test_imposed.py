"""The channel that the BS imposes on a flat cable."""

import hypothesis
import numpy as np
import pytest
from helpers import afdm, inline, settings
from hypothesis import given
from hypothesis import strategies as st
from radios.driving import PAPER_DOPPLER, calibrated, link

from transceiver.dsp.frontend.band import ROLL_OFF
from transceiver.emulator.air import Air
from transceiver.radio.base import Late, RadioInfo
from transceiver.radio.tuning import tuning_of
from transceiver.runtime.radios import with_imposed_channel
from transceiver.settings.phy_config import phy_config
from transceiver.support.errors import InputError

START, LENGTH = 4000, 12_000


class Cable:
    """A radio that receives `stream`, and keeps what it is given to send."""

    info = RadioInfo("emulated", "cable", True, True, 0, 0)

    def __init__(self, stream):
        self.stream, self.sent, self.read_to, self.late = stream, np.zeros_like(stream), 0, []

    def read(self, start, count):
        assert start >= self.read_to
        self.read_to = start + count
        return self.stream[start : start + count].copy()

    def write(self, start, samples):
        self.sent[start : start + len(samples)] = samples
        self.late.append(Late(start))

    def now(self):
        return 0

    def events(self):
        return self.late


def imposed(frames=1, **values):
    """A cable on which a burst arrives in each frame, and the channel around it."""
    config = phy_config(chosen := settings(radio__impose_channel="paper", **values))
    stream = np.zeros((frames, config.frame_samples), np.complex64)
    stream[:, START : START + LENGTH] = 0.1 * np.exp(2j * np.pi * config.centre * np.arange(LENGTH))
    cable = Cable(stream.reshape(-1))
    return cable, with_imposed_channel(cable, chosen), config


def test_it_is_the_same_in_both_directions_and_moves():
    cable, radio, _ = imposed(channel__snr=200)
    heard = radio.read(START, LENGTH)
    radio.write(START, cable.stream[START : START + LENGTH])
    np.testing.assert_allclose(cable.sent[START : START + LENGTH], heard, atol=1e-6)
    assert np.abs(heard[100:]).max() > 1.5 * np.abs(heard[100:]).min()
    assert radio.events() == [Late(START)]


def test_a_burst_in_parts_is_sent_as_the_whole_one_is():
    (whole, radio, _), (joined, in_parts, _) = imposed(), imposed()
    radio.write(START, burst := whole.stream[START : START + LENGTH])
    in_parts.write(START, buffer := burst[:5000].copy(), more=True)
    buffer[:] = 0
    in_parts.write(START + 5000, burst[5000:], more=True)
    in_parts.write(START + LENGTH, burst[:0])
    assert (joined.sent == whole.sent).all()
    assert in_parts.events() == [Late(START)]


@hypothesis.settings(max_examples=8)
@given(st.lists(st.integers(1, 3000), min_size=1, max_size=4))
def test_reading_in_pieces_changes_nothing(counts):
    whole = imposed(channel__snr=200)[1].read(START - 500, sum(counts))
    radio, edges = imposed(channel__snr=200)[1], START - 500 + np.cumsum([0, *counts])
    pieces = [radio.read(int(edge), count) for edge, count in zip(edges, counts, strict=False)]
    np.testing.assert_allclose(np.concatenate(pieces), whole, atol=1e-6)


def test_the_uplink_noise_is_calibrated_and_does_not_fade():
    _, radio, config = imposed(frames=40, channel__snr=30, channel__uplink_snr=10, channel__speed=0)
    powers = np.abs([radio.read(frame * config.frame_samples, START + LENGTH) for frame in range(40)]) ** 2
    noise, signal = powers[:, : START - 100].mean(axis=1), powers[:, START + 100 :].mean(axis=1)
    assert (signal - noise).max() > 20 * (signal - noise).min()
    # A burst of power 0.01, at 10 dB in a quarter of the band, behind 6 dB of headroom and the noise's own.
    np.testing.assert_allclose(noise, 0.01 * 0.4 * 0.25 / 1.4, rtol=0.07)


def test_the_downlink_noise_stays_in_the_band():
    cable, radio, config = imposed(channel__snr=0)
    radio.write(START, np.zeros(LENGTH, np.complex64))
    spectrum = np.abs(np.fft.fft(cable.sent[START : START + 8192] * np.blackman(8192))) ** 2
    outside = np.abs(np.fft.fftfreq(8192) - config.centre) > 0.172
    assert spectrum[outside].sum() < 1e-6 * spectrum.sum()


@pytest.mark.parametrize(
    ("values", "words"),
    [
        ({"radio__impose_channel": "nowhere"}, "radio.impose_channel cannot be"),
        ({"waveform__prefix": 2}, "delay spread"),
    ],
)
def test_a_channel_that_does_not_fit_is_refused(values, words):
    with pytest.raises(InputError, match=words):
        settings(**{"radio__impose_channel": "etu", **values})


@pytest.mark.long
def test_it_works_in_loopback_and_the_result_says_so(tmp_path):
    outcome = afdm(tmp_path, "loopback", "--impose-channel", "paper", "--frames", 60, "--precoder", "none")
    result = outcome.result
    assert (outcome.status, result["imposed_channel"], result["settings"]["channel"]["profile"]) == (0, "paper", "awgn")
    assert "imposed" in outcome.stdout
    assert result["downlink"]["ber"] > 0.1 > 10 * result["uplink"]["ber"]
    assert [result[way]["snr_db"] for way in ("downlink", "uplink")] == pytest.approx([20, 20], abs=1)


@pytest.mark.long
def test_with_cycles_and_a_lead_in_both_ends_measure_the_imposed_noise_and_a_replay_agrees(tmp_path):
    slow = ("--set=frontend.tx_settling=100us", "--set=radio.lead_in=470us", "--cycle=2ms")
    live = afdm(tmp_path, "loopback", "--impose-channel=awgn", "--snr=8", "--frames=10", "--record=rec", *slow).result
    assert [live[way]["snr_db"] for way in ("downlink", "uplink")] == pytest.approx([8, 8], abs=0.6)
    assert (live["frames"]["delivered"], live["notes"]) == (10, [])
    again = afdm(tmp_path, "replay", "rec").result
    for way in ("downlink", "uplink"):
        assert (again[way]["bits"], again[way]["errors"]) == (live[way]["bits"], live[way]["errors"])


@pytest.mark.long
def test_on_a_usrp_it_needs_precoding_and_is_within_1_db_of_the_emulator(make_rig, tmp_path):
    rig = make_rig("usrp", channel__snr=45)
    asked = {"radio__impose_channel": "paper", **PAPER_DOPPLER, **calibrated(rig, tmp_path)}
    assert link(rig, link__precoder="none", run__frames=96, **rig.short_frames(), **asked)[1].downlink.ber > 0.1
    _, result, _ = link(rig, channel__snr=12, run__frames=160, **asked)
    worse, better = (
        inline("usrp", channel__snr=snr, run__frames=160, **PAPER_DOPPLER).run().downlink.ber_all for snr in (11, 13)
    )
    assert better < result.downlink.ber_all < worse
    assert (result.imposed_channel, result.notes) == ("paper", [])


def test_a_noisy_cable_is_warned_of(make_rig):
    _, result, _ = link(make_rig("usrp"), radio__impose_channel="awgn", run__frames=1)
    assert result.radios["bs"].details["imposed"]["cable_snr_db"] == pytest.approx(20, abs=1)
    assert "some of the noise fades" in result.notes[0]


class Cables(Cable):
    """The same with several antennas."""

    def read(self, start, count):
        return self.stream[:, start : start + count].copy()

    def write(self, start, samples):
        self.sent[:, start : start + samples.shape[1]] = samples


def test_each_antenna_gets_the_channel_that_the_emulator_would_give_it():
    chosen = settings(radio__impose_channel="eva", channel__profile="eva", channel__snr=200, radio__antennas=3)
    burst = 0.1 * np.exp(2j * np.pi * phy_config(chosen).centre * np.arange(LENGTH)).astype(np.complex64)
    cable = Cables(np.tile(np.pad(burst, START), (3, 1)))
    radio, air = with_imposed_channel(cable, chosen), Air(chosen, tuning_of(chosen))
    air.send("ue", START, burst)
    heard = radio.read(START, LENGTH)
    np.testing.assert_allclose(heard / 0.5, air.receive("bs", START, LENGTH) / 0.1 * air.tuning.level, atol=1e-4)
    radio.write(START, np.tile(burst, (3, 1)))
    np.testing.assert_allclose(cable.sent[:, START : START + LENGTH], heard, atol=1e-6)


def test_the_antennas_share_the_downlink_noise_and_each_has_all_of_the_uplinks():
    def noise(antennas):
        chosen = settings(radio__impose_channel="paper", channel__snr=10, radio__antennas=antennas)
        cable = Cables(np.tile(np.pad(0.1 * 1j ** np.arange(LENGTH), (LENGTH, 99)), (antennas, 1)).astype(np.complex64))
        radio = with_imposed_channel(cable, chosen)
        uplink = radio.read(0, 2 * LENGTH)[:, : LENGTH - 100]
        radio.write(START, np.zeros((antennas, LENGTH), np.complex64))
        return np.cov(uplink), np.var(cable.sent[:, START : START + LENGTH].sum(axis=0)) / phy_config(chosen).level ** 2

    for antennas in (2, 4):
        uplink, downlink = noise(antennas)
        np.testing.assert_allclose(uplink / (0.01 * 0.4 * 0.25 / 1.4), np.eye(antennas), atol=0.05)
        ratio = 0.1 * (1 + ROLL_OFF)
        assert downlink == pytest.approx(0.25 * ratio / (1 + ratio), rel=0.08)
