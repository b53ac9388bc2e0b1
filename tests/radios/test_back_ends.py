"""Each back end, through its real library, against a virtual radio."""

import gc
import math
import time

import numpy as np
import pytest
from helpers import afdm, free_port
from radios.driving import link, opened
from radios.virtual.board import RX_GAIN, TX_GAIN
from radios.virtual.rig import FREQUENCY, KINDS, TIMESTAMP_PLUTO

from transceiver.radio.base import Gap, Late
from transceiver.radio.hardware.libraries import load_pyadi
from transceiver.support.errors import InputError, LinkError

ALL = (*KINDS, TIMESTAMP_PLUTO)
BURST = np.exp(2j * np.pi * 0.2 * np.arange(30_000)).astype(np.complex64) / 4


def level_db(samples):
    return 10 * np.log10(np.mean(np.abs(samples) ** 2))


@pytest.mark.parametrize("kind", ALL)
def test_a_radio_is_read_back_and_says_that_it_is_virtual(make_rig, kind):
    rig = make_rig(kind)
    with opened(rig, radio__rx_gain=33) as radio:
        info = radio.info
    assert (info.source, info.serial, info.tx_gain, info.rx_gain) == ("emulated", "31b5000", TX_GAIN, 33)
    assert info.timestamps == (kind in ("usrp", TIMESTAMP_PLUTO))
    board = rig.boards["bs"]
    for name, chain in (("tx", board.tx), ("rx", board.rx)):
        assert info.details[name] == {"sample_rate": chain.rate, "frequency": chain.frequency, "antenna": chain.antenna}
    assert board.rx.antenna == ("TX/RX" if kind == "usrp" else "A_BALANCED")
    assert not board.rx.automatic


@pytest.mark.parametrize("kind", ALL)
def test_a_burst_arrives_whole_and_a_higher_gain_is_louder(make_rig, kind):
    """A radio hears its own leakage. Reads and writes are cut into pieces on the way."""
    rig, levels = make_rig(kind, channel__snr=60), []
    with opened(rig, radio__rx_gain=RX_GAIN) as radio:
        for gain in (TX_GAIN - 20, TX_GAIN - 10):
            radio.set_gains(gain, RX_GAIN)
            radio.write(start := radio.earliest() + 20_000, BURST)
            heard = radio.read(start - 15_000, len(BURST) + 22_000)
            loud = np.flatnonzero(np.abs(heard) > 0.5 * np.abs(heard).max())
            assert len(loud) == pytest.approx(len(BURST), abs=4) == loud[-1] - loud[0] + 1
            assert not radio.info.timestamps or loud[0] == pytest.approx(15_000, abs=3)
            assert (
                abs(np.vdot(BURST[:29_000], heard[loud[0] :][:29_000])) > 0.99 * 29_000 / 4 * np.abs(heard[loud]).mean()
            )
            levels.append(level_db(heard[loud]))
        assert radio.events() == []
        assert not any(radio.info.details["losses"].values())
    # The leakage is 10 dB above a peer, which arrives at −20 dBFS. So the scale is the same on every back end.
    assert levels == pytest.approx([-30, -20], abs=1)


@pytest.mark.parametrize("kind", ["pluto-soapy", "pluto-iio"])
def test_stale_buffers_never_reach_the_link(make_rig, kind):
    with opened(make_rig(kind), radio__rx_gain=RX_GAIN) as radio:
        assert level_db(radio.read(0, 2000)) == pytest.approx(-34, abs=1)


def test_an_overflow_with_timestamps_is_a_gap_that_keeps_the_count(make_rig):
    rig = make_rig("usrp", channel__snr=60)
    rig.boards["bs"].defects.overflow_every_s = 0.1
    with opened(rig, radio__rx_gain=RX_GAIN - 10) as radio:
        radio.write(500_000, BURST)
        heard = radio.read(0, 600_000)
        (gap,) = radio.events()
        assert (type(gap), gap.count) == (Gap, pytest.approx(3001.5, abs=0.5))
        assert not heard[gap.start : gap.start + gap.count].any()
        assert np.flatnonzero(np.abs(heard) > 0.05)[0] == pytest.approx(500_000, abs=3)
        losses = radio.info.details["losses"]
    assert losses == {"overflows": 1, "underflows": 0, "late_bursts": 0, "lost_samples": gap.count}


def test_a_pluto_reports_its_losses_through_pyadi(make_rig):
    rig = make_rig("pluto-iio")
    with opened(rig) as radio:
        radio.read(200_000, 1)
        rig.boards["bs"].overflowed = rig.boards["bs"].underflowed = True
        radio.read(900_000, 1)
        radio.events()
        assert radio.info.details["losses"] == {"overflows": 1, "underflows": 1, "late_bursts": 0, "lost_samples": 0}


@pytest.mark.parametrize("kind", ALL)
def test_a_burst_for_the_past_is_late_and_is_not_sent(make_rig, kind):
    rig = make_rig(kind)
    with opened(rig) as radio:
        radio.read(50_000, 10)
        radio.write(40_000, BURST)
        radio.read(200_000, 10)
        assert radio.events() == [Late(40_000)]
    assert rig.boards["bs"].sent == 0


def test_a_burst_that_only_the_usrp_knows_to_be_late_is_reported_once(make_rig):
    rig = make_rig("usrp")
    rig.boards["bs"].defects.latency_s = 2e-3
    with opened(rig) as radio:
        radio.write(start := radio.earliest(), BURST)
        radio.write(start + 100_000, BURST)
        assert radio.events() == [Late(start)]
    assert rig.boards["bs"].sent == len(BURST)


@pytest.mark.long
@pytest.mark.parametrize("kind", ALL)
def test_an_unplugged_radio_ends_the_run_with_advice(make_rig, kind):
    rig = make_rig(kind)
    rig.boards["bs"].defects.unplug_after_s = 0.1
    with pytest.raises(LinkError, match=r"plugged in\? .*afdm off"), opened(rig, run__timeout=2) as radio:
        radio.read(2_000_000, 1)
    # If a libiio buffer has outlived its context, this crashes the interpreter.
    del radio
    gc.collect()


@pytest.mark.parametrize("kind", ["usrp", "pluto-iio"])
def test_on_a_real_clock_the_streams_run_while_nobody_reads(make_rig, kind):
    with opened(make_rig(kind, pace=0.1)) as radio:
        target, deadline = radio.now() + 100_000, time.monotonic() + 120
        while radio.now() < target and time.monotonic() < deadline:
            time.sleep(0.01)
        assert not radio.info.lockstep
        assert radio.earliest() > radio.now() >= target


@pytest.mark.parametrize(
    ("kind", "values", "error", "words"),
    [
        ("usrp", {"radio__frequency": "7GHz"}, LinkError, "oscillator to 6000.0000 MHz"),
        ("usrp", {"radio__antenna": "RX3"}, LinkError, "one of TX/RX, RX2"),
        ("usrp", {"radio__tx_gain": 95}, InputError, "takes 0 to 89.75 dB"),
        ("usrp", {"radio__rx_gain": -5}, InputError, "--rx-gain cannot be -5"),
        ("pluto-soapy", {"radio__frequency": "4GHz"}, LinkError, "325 to 3800 MHz.*configure.py"),
        ("pluto-iio", {"radio__frequency": "4GHz"}, LinkError, "325 to 3800 MHz.*configure.py"),
        ("pluto-soapy", {"radio__rx_gain": 73}, LinkError, "RX gain to 0 dB, not 73"),
        ("pluto-iio", {"radio__tx_gain": -10}, InputError, "takes 0 to 89 dB"),
        ("pluto-iio", {"waveform__spacing": "1kHz"}, LinkError, "sample rate"),
    ],
)
def test_what_a_radio_cannot_do_is_refused_and_it_is_left_silent(make_rig, kind, values, error, words):
    rig = make_rig(kind)
    with pytest.raises(error, match=words):
        opened(rig, **values)
    assert rig.boards["bs"].silent
    assert max(rig.boards["bs"].tx.gains_seen) <= 0


@pytest.mark.parametrize(
    ("kind", "arguments", "defect", "words"),
    [
        ("usrp", ",master_clock_rate=100e6", None, "rate to 3846154 S/s, not 3840000"),
        ("usrp", ",serial=F00", None, "opened serial 31b5000, not F00"),
        ("usrp", "", "half_duplex", "half duplex"),
        ("usrp", "", "receive_only", "no TX channel"),
        ("pluto-soapy", ",direct=1,timestamp_every=1920", None, "install the timestamp firmware"),
    ],
)
def test_the_wrong_device_is_refused(make_rig, kind, arguments, defect, words):
    rig = make_rig(kind)
    rig.radios["bs"] += arguments
    if defect:
        setattr(rig.boards["bs"].defects, defect, True)
    with pytest.raises(LinkError, match=words):
        opened(rig)


def test_a_pluto_is_chosen_by_its_serial(make_rig, monkeypatch):
    """The list of radios is given, so that nothing is searched."""
    rig = make_rig("pluto-iio")
    listed = {
        rig.radios[role].removeprefix("pluto:"): f"0456:b673 (PlutoSDR), serial={board.serial}"
        for role, board in rig.boards.items()
    }
    monkeypatch.setattr(load_pyadi()[1], "scan_contexts", lambda: listed)
    with opened(rig, radio__device="pluto:serial=31E0001") as radio:
        assert radio.info.serial == "31e0001"
    with pytest.raises(LinkError, match="no PlutoSDR has the serial 31e000"):
        opened(rig, radio__device="pluto:serial=31e000")


@pytest.mark.long
@pytest.mark.parametrize("louder_db", [-15, 14])
def test_the_receive_gain_is_found_before_the_count_and_then_held(make_rig, louder_db):
    rig, gains = make_rig("usrp", channel__snr=35), {"radio__tx_gain": TX_GAIN + louder_db}
    counted = set()

    def watch(result):
        if result.frames.planned:
            counted.add(tuple(board.rx.gain for board in rig.boards.values()))

    _, result, _ = link(rig, gains, on_progress=watch, run__frames=40, **gains)
    assert (result.frames.delivered, result.stages["bs_clipped"], result.stages["ue_clipped"]) == (40, 0, 0)
    found = tuple(radio.rx_gain for radio in result.radios.values())
    assert counted <= {found}
    assert found == pytest.approx((RX_GAIN - louder_db,) * 2, abs=6)


def test_a_held_or_given_receive_gain_stays(make_rig):
    rig = make_rig("usrp")
    with opened(rig) as sought, opened(rig, "ue", radio__rx_gain=70) as given:
        sought.hold_gain()
        for radio in (sought, given):
            assert level_db(radio.read(radio.now(), 20_000)) > -14
        assert (sought.info.rx_gain, given.info.rx_gain) == (64, 70)


def test_a_trial_of_the_lead_leaves_the_radios_fit_for_the_run(make_rig):
    rig = make_rig("usrp")
    _, result, theirs = link(rig, run__frames=3, link__lead="auto")
    assert (result.settings.link.lead, result.frames.delivered, result.sessions, theirs.outages) == (4e-3, 3, 1, [])
    assert all(board.silent for board in rig.boards.values())


def test_the_link_runs_on_a_radio_of_another_make(make_rig):
    rig, port = make_rig("usrp"), {"radio__antenna": "TX/RX"}
    for board in rig.boards.values():
        board.defects.unknown_make = True
    _, result, _ = link(rig, port, run__frames=5, **port)
    assert (result.radios["ue"].details["model"], result.frames.delivered, result.downlink.errors) == ("Plain", 5, 0)


@pytest.mark.long
def test_the_link_runs_on_the_timestamp_firmware(make_rig):
    _, result, _ = link(make_rig(TIMESTAMP_PLUTO))
    assert (result.diagnosis, result.frames.delivered, result.downlink.errors) == (None, 20, 0)


@pytest.mark.long
@pytest.mark.parametrize(
    ("kind", "role", "latency_s"),
    [("pluto-soapy", "bs", 5e-3), ("pluto-iio", "ue", 5e-3), ("pluto-soapy", "ue", 2.5e-4)],
)
def test_the_link_comes_back_after_its_host_has_stalled(make_rig, kind, role, latency_s):
    rig = make_rig(kind)
    for board in rig.boards.values():
        board.defects.latency_s = latency_s
    rig.boards[role].defects.stall_after_s = 4.2
    _, result, _ = link(rig, run__frames=60)
    assert (result.diagnosis, result.frames.planned, rig.boards[role].defects.stall_after_s) == (None, 60, math.inf)
    assert 0 < result.frames.lost <= 20
    # If the uplink had been moved onto the beacon, each would be taken for the other's noise.
    assert (result.downlink.snr_db, result.uplink.snr_db) == pytest.approx((20, 20), abs=1)


def test_a_radio_that_never_opened_is_not_called_emulated(make_rig):
    rig = make_rig("pluto-iio")
    rig.radios["bs"] = f"pluto:ip:127.0.0.1:{free_port()}"
    _, result, theirs = link(rig)
    assert (result.source, result.radios, result.diagnosis.stage) == ("hardware", {}, "radio")
    assert "cannot open pluto:ip:127.0.0.1" in theirs.diagnosis.message
    assert rig.boards["ue"].silent


def test_loopback_refuses_hardware(tmp_path):
    outcome = afdm(tmp_path, "loopback", "--radio", "usrp:driver=afdm_virtual,addr=1", "--frequency", FREQUENCY)
    assert (outcome.status, outcome.result) == (2, None)
    assert "afdm bs" in outcome.stderr
