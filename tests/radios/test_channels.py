"""Several channels of one radio: a virtual B210 behind SoapySDR, and a two-channel PlutoSDR behind pyadi-iio."""

import re

import numpy as np
import pytest
from radios.driving import link, opened
from radios.virtual.board import RX_GAIN, TX_GAIN

from transceiver.cli.main import run
from transceiver.radio.base import Gap, Late
from transceiver.radio.hardware.libraries import load_soapy
from transceiver.support.errors import InputError, LinkError

ARRAYS = ("usrp", "pluto-iio")
# Each antenna has a tone of its own, with its own strength.
BURST = (np.array([[0.2], [0.1]]) * np.exp(2j * np.pi * np.outer([0.2, 0.25], np.arange(20_000)))).astype(np.complex64)
SHARED = "clock_source=external,time_source=external"


def networked(rig, extra=SHARED):
    port = rig.ports["bs"]["soapy"]
    rig.radios["bs"] = f"usrp:driver=afdm_virtual,addr0={port},addr1={port},{extra}"
    return rig


def own_leakage(radio, burst=BURST):
    """Where each antenna hears a burst begin, and how strongly it hears each row of it."""
    radio.write(start := radio.earliest() + 20_000, burst)
    heard = radio.read(start - 15_000, burst.shape[1] + 20_000)
    begins = [np.flatnonzero(np.abs(row) > 0.5 * np.abs(row).max())[0] - 15_000 for row in heard]
    return begins, np.abs(heard[:, 15_000 + begins[0] :][:, : burst.shape[1]] @ np.sign(burst).conj().T) / burst.shape[
        1
    ]


@pytest.mark.parametrize("kind", ARRAYS)
def test_every_channel_is_set_up_alike_and_none_is_tuned_once_it_streams(make_rig, kind):
    rig = make_rig(kind, antennas=2)
    board, tuning = rig.boards["bs"], rig.bench.tuning
    with opened(rig, radio__rx_gain=33) as radio:
        phases = board.phases
        radio.set_gains(TX_GAIN - 5, 30)
        radio.read(50_000, 10)
        assert radio.info.details["channels"] == 2
        assert [chain.gain for chain in board.txs + board.rxs] == [TX_GAIN - 5] * 2 + [30] * 2
    for chain in board.txs + board.rxs:
        assert (chain.rate, chain.frequency) == pytest.approx((tuning.sample_rate, tuning.oscillator), rel=0, abs=2)
        assert kind != "usrp" or (chain.antenna, chain.bandwidth) == ("TX/RX", tuning.sample_rate)
    assert not any(rx.automatic for rx in board.rxs)
    assert (board.tunes_while_streaming, board.silent) == (0, True)
    assert (board.phases == phases).all()
    with opened(rig):
        assert np.abs(np.diff(board.phases - phases, axis=0)).min() > 0.01, "each tune gives new phases"


@pytest.mark.parametrize("kind", ARRAYS)
def test_each_row_leaves_and_arrives_by_its_own_antenna_at_the_same_time(make_rig, kind):
    with opened(make_rig(kind, antennas=2, channel__snr=60), radio__rx_gain=RX_GAIN - 10) as radio:
        begins, strengths = own_leakage(radio)
        assert radio.events() == []
    assert begins[0] == pytest.approx(begins[1], abs=2)
    assert kind != "usrp" or begins[0] == pytest.approx(0, abs=3)
    assert strengths[0, 0] / strengths[1, 1] == pytest.approx(2, rel=0.2)
    assert max(strengths[0, 1], strengths[1, 0]) < 0.01 * strengths[1, 1]


def test_the_virtual_b210_refuses_what_the_real_one_does(make_rig):
    rig, soapy = make_rig("usrp", antennas=2), load_soapy()
    device = soapy.Device(rig.radios["bs"].removeprefix("usrp:"))
    device.setSampleRate(soapy.SOAPY_SDR_RX, 0, 3.84e6)
    assert device.getMasterClockRate() == 61.44e6
    stream = device.setupStream(soapy.SOAPY_SDR_RX, "CF32", [0, 1])
    assert (device.getMasterClockRate(), rig.boards["bs"].tunes_while_streaming > 0) == (30.72e6, True)
    with pytest.raises(RuntimeError, match="cannot start at once"):
        device.activateStream(stream)
    with pytest.raises(RuntimeError, match="two channels one way and one the other"):
        device.setupStream(soapy.SOAPY_SDR_TX, "CF32", [0])
    device.closeStream(stream)
    device.setMasterClockRate(61.44e6)
    with pytest.raises(RuntimeError, match="too fast for two channels"):
        device.setupStream(soapy.SOAPY_SDR_RX, "CF32", [0, 1])
    device.close()


@pytest.mark.parametrize(("antennas", "stops"), [(2, False), (2, True), (1, True)])
def test_after_an_overflow_the_stream_comes_back_on_the_same_count(make_rig, antennas, stops):
    rig = make_rig("usrp", antennas=antennas, channel__snr=60)
    defects = rig.boards["bs"].defects
    defects.overflow_every_s, defects.stops_at_overflow = 0.07, stops
    with opened(rig, radio__rx_gain=RX_GAIN - 10) as radio:
        defects.overflow_every_s = np.inf
        radio.write(1_500_000, BURST if antennas == 2 else BURST[0])
        heard = np.atleast_2d(radio.read(0, 1_550_000))
        (gap,) = radio.events()
        assert (type(gap), radio.info.details["losses"]["overflows"]) == (Gap, 1)
    assert not heard[:, gap.start : gap.start + gap.count].any()
    assert [np.flatnonzero(np.abs(row) > 0.02)[0] for row in heard] == pytest.approx([1_500_000] * antennas, abs=3)


def test_a_timed_start_that_came_too_late_is_made_again(make_rig):
    rig = make_rig("usrp", antennas=2, channel__snr=60)
    rig.boards["bs"].defects.command_delay_s = 0.08
    with opened(rig, radio__rx_gain=RX_GAIN - 10) as radio:
        assert own_leakage(radio)[0] == pytest.approx([0, 0], abs=3)


def test_a_burst_that_both_channels_report_late_is_counted_once(make_rig):
    rig = make_rig("usrp", antennas=2)
    rig.boards["bs"].defects.latency_s = 2e-3
    with opened(rig) as radio:
        radio.write(start := radio.earliest(), BURST)
        radio.write(start + 100_000, BURST)
        assert (radio.events(), radio.info.details["losses"]["late_bursts"]) == ([Late(start)], 1)
    assert rig.boards["bs"].sent == BURST.shape[1]


def test_networked_usrps_are_one_radio_once_their_times_are_set_together(make_rig):
    rig = networked(make_rig("usrp", antennas=4, channel__snr=60))
    with opened(rig, radio__rx_gain=RX_GAIN - 10) as radio:
        assert own_leakage(radio, np.tile(BURST / 2, (2, 1)))[0] == pytest.approx([0] * 4, abs=3)
    assert not any(rx.automatic for rx in rig.boards["bs"].rxs)


@pytest.mark.parametrize(
    ("kind", "antennas", "arguments", "values", "words"),
    [
        ("usrp", 1, "", {"radio__antennas": 2}, "has only 1 channel. .*B210"),
        ("usrp", 2, "", {"radio__antennas": 3}, "has only 2 channels"),
        ("pluto-iio", 1, "", {"radio__antennas": 2}, "has only 1 channel. .*--two-channels"),
        ("pluto-soapy", 1, "", {"radio__antennas": 2}, "not through SoapySDR"),
        ("pluto-iio", 2, "", {"waveform__spacing": "7.5kHz"}, "USB 2.0 cannot carry two channels at 1.92 MS/s"),
        ("usrp", 2, ",master_clock_rate=61.44e6", {}, "at most 30.72 MHz, not 61.44. Write master_clock_rate=30.72e6"),
        ("usrp", 2, "", {"waveform__spacing": "240kHz"}, "below the rate of 61.44 MS/s"),
        ("usrp", 4, "clock_source=external", {}, "no shared time_source"),
        ("usrp", 4, "time_source=external", {}, "no shared clock_source"),
        ("usrp", 2, "", {"radio__attenuation": 10}, r"on 2 antennas.* -13.7 dBm .* by 2 dB"),
        ("pluto-iio", 2, "", {"radio__attenuation": 10, "radio__tx_gain": 71}, r"on 2 antennas.* by 1 dB"),
    ],
)
def test_what_the_channels_cannot_do_is_refused_before_a_gain_is_raised(
    make_rig, kind, antennas, arguments, values, words
):
    rig = make_rig(kind, antennas=antennas)
    if antennas > 2:
        networked(rig, arguments)
    else:
        rig.radios["bs"] += arguments
    with pytest.raises(InputError, match=words):
        opened(rig, **values)
    assert rig.boards["bs"].silent
    assert all(max(tx.gains_seen) <= 0 for tx in rig.boards["bs"].txs)


def test_channels_that_would_drift_apart_are_refused(make_rig):
    rig = make_rig("usrp", antennas=2)
    rig.boards["bs"].defects.oscillator_apart_hz = 0.5
    with pytest.raises(LinkError, match=r"channel 1 of .* RX oscillator 0.5 Hz from the first"):
        opened(rig)


def test_without_its_digital_mixers_a_usrp_names_the_frequency_that_it_can_reach(make_rig):
    rig = make_rig("usrp", antennas=2)
    rig.boards["bs"].defects.synthesiser_step_hz = 50e6 / 4095
    with pytest.raises(LinkError, match="synthesiser's steps") as refusal:
        opened(rig)
    for values in (
        {"radio__frequency": re.search(r"--frequency (\S+MHz)", str(refusal.value))[1]},
        {"radio__antennas": 1},
    ):
        with opened(rig, **values) as radio:
            assert radio.info.tx_gain == TX_GAIN


@pytest.mark.parametrize("kind", ARRAYS)
def test_every_channel_is_turned_down_whether_or_not_it_is_used(make_rig, kind):
    rig = make_rig(kind, antennas=2)
    board = rig.boards["bs"]
    with opened(rig, radio__tx_gain="auto"):
        assert [max(tx.gains_seen) for tx in board.txs] == [0, 0]
    board.txs[1].gain = 70  # as a program that was killed would leave it
    with opened(rig, radio__antennas=1) as radio:
        assert ([tx.gain for tx in board.txs], radio.read(0, 10).shape) == ([TX_GAIN, 0], (10,))
    board.txs[1].gain = 70
    assert (run(["off", "--radio", rig.radios["bs"]]), board.silent) == (0, True)


def test_one_channel_that_will_not_fall_silent_is_named_and_the_other_is_silenced(make_rig):
    rig = make_rig("usrp", antennas=2)
    rig.boards["bs"].defects.gain_sticks = True
    with pytest.raises(LinkError, match="on channel 1 stays at 60 dB"), opened(rig) as radio:
        radio.write(radio.earliest(), BURST)
    assert (rig.boards["bs"].tx.gain, rig.boards["bs"].transmitting) == (0, False)


def test_the_limit_on_power_is_for_the_sum_of_the_antennas(make_rig):
    rig = make_rig("usrp", antennas=2, channel__snr=60)
    full = rig.bench.tuning.level * np.sign(BURST)
    with opened(rig, radio__rx_gain=RX_GAIN - 10) as radio:
        radio.write(radio.earliest(), full * [[0], [1]])
        radio.read(radio.earliest() + 40_000, 1)
        halves = own_leakage(radio, full / np.sqrt(2))[1]
        assert "limited_bursts" not in radio.info.details["losses"]
        assert own_leakage(radio, full)[1].diagonal() == pytest.approx(halves.diagonal(), rel=0.01)
        assert radio.info.details["losses"]["limited_bursts"] == 1
        with pytest.raises(ValueError, match="2 antennas cannot have the shape"):
            radio.write(radio.earliest(), BURST[0])


def test_the_receive_gain_is_found_for_the_loudest_antenna(make_rig):
    rig = make_rig("usrp", antennas=2)
    rig.boards["bs"].defects.rx_boost_db = 12
    with opened(rig) as radio:
        for _ in range(8):
            heard = radio.read(radio.now() + 30_000, 4096)
    assert 10 * np.log10(np.mean(np.abs(heard) ** 2, axis=1)) == pytest.approx([-30, -18], abs=3)
    assert rig.boards["bs"].rxs[0].gain == rig.boards["bs"].rxs[1].gain


@pytest.mark.long
@pytest.mark.parametrize("kind", ARRAYS)
def test_two_users_are_served_and_the_phase_is_that_of_this_tune(make_rig, kind):
    """Without the filters' differences, the radio's own phases are the whole truth."""
    rig = make_rig(
        kind, antennas=2, users=2, frontend__filter_mismatch=False, frontend__filter_ripple=0, frontend__ppm=10
    )
    _, result, _ = link(rig, run__frames=10, **rig.short_frames())
    assert [(user.frames.delivered, user.downlink.ber < 1e-3) for user in result.users] == [(10, True)] * 2
    truth = rig.boards["bs"].phases.sum(axis=1)
    error = np.angle(np.exp(1j * (np.radians(result.antennas[1].phase_deg) - truth[1] + truth[0])), deg=True)
    # The link stops at a standard error of 1.1°, and the threads' timing gives each run other noise.
    assert abs(error) < 6
    assert result.antennas[1].uncertainty_deg < 2
