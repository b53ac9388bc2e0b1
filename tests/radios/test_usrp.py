"""What UHD and a USRP's FPGA would do to a program that trusted them."""

import numpy as np
import pytest
from radios.driving import opened
from radios.virtual.board import RX_GAIN

from transceiver.support.errors import InputError, LinkError

BY_SERIAL = {"radio__device": "usrp:serial=31b5000"}
QUIET = {"radio__rx_gain": RX_GAIN - 10}
# No stretch of it is like another, so one that is sent at the wrong time shows.
BURST = np.exp(1j * np.pi * (0.3 + 1e-5 * np.arange(20_000)) * np.arange(20_000)).astype(np.complex64) / 4


def loud(samples):
    return np.flatnonzero(np.abs(samples) > 0.5 * np.abs(samples).max())


@pytest.mark.parametrize(("arguments", "overflows"), [("", 0), (",num_recv_frames=100", 1)])
def test_a_b200_named_by_its_serial_alone_outlasts_a_pause_of_the_host(make_rig, scan, arguments, overflows):
    scan(rig := make_rig("usrp"))
    defects = rig.boards["bs"].defects
    defects.stall_after_s, defects.stall_s = 0.02, 0.03
    with opened(rig, radio__device=f"usrp:serial=31b5000{arguments}") as radio:
        radio.read(0, 200_000)
        radio.events()
        assert radio.info.details["losses"]["overflows"] == overflows


def test_a_long_burst_is_written_without_waiting_for_the_air(make_rig, scan):
    """In lock-step a write that waited would never end."""
    scan(rig := make_rig("usrp"))
    with opened(rig, **BY_SERIAL, run__timeout=10) as radio:
        radio.write(radio.earliest(), np.tile(BURST, 6))
    assert rig.boards["bs"].sent > 5 * len(BURST)


def test_a_networked_usrp_keeps_its_own_buffers(make_rig, scan):
    scanned = scan(rig := make_rig("usrp"))
    with opened(rig, radio__device="usrp:type=x300,serial=31b5000"):
        assert scanned.asked == [{"driver": "uhd", "type": "x300", "serial": "31b5000"}]


@pytest.mark.parametrize(("spacing", "clock_hz"), [("15kHz", 30.72e6), ("19.53125kHz", 20e6), ("200kHz", 51.2e6)])
def test_a_b200_is_given_a_master_clock_that_its_rate_divides(make_rig, spacing, clock_hz):
    rig = make_rig("usrp")
    with opened(rig, waveform__spacing=spacing):
        assert rig.modules["bs"].fixed_clock == clock_hz


def test_after_overflows_on_any_tick_the_two_streams_keep_one_grid(make_rig):
    rig = make_rig("usrp", channel__snr=60)
    board = rig.boards["bs"]
    board.defects.overflow_every_s = 0.02
    with opened(rig, **QUIET) as radio:
        for _ in range(8):
            while not radio.events():
                radio.read(radio.now() + 1999, 1)
            radio.write(start := radio.earliest() + 1000, BURST[:2000])
            assert loud(radio.read(start - 100, 2200))[0] == pytest.approx(100, abs=3)
        assert radio.info.details["losses"]["overflows"] == 8
    assert board.burst_starts == pytest.approx(np.round(board.burst_starts), abs=0.01)


@pytest.mark.parametrize("arguments", ["", ",master_clock_rate=30.72e6"])
def test_the_filters_are_narrowed_only_after_the_transmitter_is_calibrated(make_rig, arguments):
    rig = make_rig("usrp")
    rig.radios["bs"] += arguments
    board = rig.boards["bs"]
    with opened(rig):
        assert (board.tx_calibrated, board.tx.bandwidth, board.rx.bandwidth) == (True, 3.84e6, 3.84e6)


@pytest.mark.parametrize("in_parts", [False, True])
def test_an_x310_sends_nothing_of_a_late_burst_at_the_wrong_time(make_rig, in_parts):
    """Whatever the policy, it goes on with the next packet, and sends one without a time at once."""
    rig = make_rig("usrp", channel__snr=60)
    rig.radios["bs"] += ",type=x300"
    defects = rig.boards["bs"].defects
    defects.latency_s, defects.short_writes = 2e-3, 1.0
    with opened(rig, **QUIET) as radio:
        if in_parts:
            radio.write(start := radio.now() + 8000, BURST[:2000], more=True)
            radio.read(start - 1000, 1)
            radio.write(start + 2000, BURST[2000:])
        else:
            radio.write(start := radio.now() + 2000, BURST)
        heard = radio.read(start + 10_000, 20_000)
        assert [type(event).__name__ for event in radio.events()] == ["Late"]
    assert loud(heard)[-1] == pytest.approx(10_000, abs=3)
    assert np.abs(np.correlate(heard[:9000], BURST[10_010:18_990])).argmax() == pytest.approx(10, abs=3)


@pytest.mark.parametrize("arguments", ["", ",type=x300"])
def test_the_end_of_a_burst_gets_through_the_filters(make_rig, arguments):
    rig = make_rig("usrp", channel__snr=60)
    rig.radios["bs"] += arguments
    with opened(rig, **QUIET) as radio:
        radio.write(start := radio.earliest() + 1000, BURST[:3000])
        assert len(loud(radio.read(start - 100, 3200))) == pytest.approx(3000, abs=2)


@pytest.mark.parametrize(("zeros", "cut"), [(0, 52), (40, 12), (60, 0)])
def test_a_burst_right_after_another_is_on_time_and_what_it_loses_is_counted(make_rig, zeros, cut):
    rig = make_rig("usrp", channel__snr=60)
    with opened(rig, **QUIET) as radio:
        radio.write(start := radio.earliest() + 1000, BURST[:1000])
        radio.write(start + 1000, np.pad(BURST[: 1000 - zeros], (zeros, 0)))
        assert loud(radio.read(start, 3000))[-1] == pytest.approx(2000, abs=3)
        assert (radio.events(), radio.info.details["losses"].get("cut_samples", 0)) == ([], cut)
    assert rig.boards["bs"].sent == 2000 - zeros - cut


def test_a_b200_that_the_other_ends_scan_hides_is_looked_for_again(make_rig, scan):
    scanned = scan(rig := make_rig("usrp"))
    scanned.hidden = 2
    with opened(rig, radio__device="usrp:serial=31e0001") as radio:
        assert (radio.info.serial, len(scanned.asked)) == ("31e0001", 3)


@pytest.mark.parametrize(("arguments", "attempts"), [("serial=F00", 5), ("serial=F00,addr=127.0.0.1", 1)])
def test_a_radio_that_is_not_there_is_given_up(make_rig, scan, monkeypatch, arguments, attempts):
    scanned = scan(rig := make_rig("usrp"))
    monkeypatch.setattr("time.sleep", lambda _: None)
    with pytest.raises(LinkError, match=r"cannot open .*No devices found. Check its cable"):
        opened(rig, radio__device=f"usrp:{arguments}")
    assert len(scanned.asked) == attempts


@pytest.mark.parametrize("key", ["hostname", "uri"])
def test_a_name_that_uhd_ignores_does_not_open_the_first_usrp(make_rig, scan, key):
    scanned = scan(rig := make_rig("usrp"))
    with pytest.raises(InputError, match="does not say which radio"), opened(rig, radio__device=f"usrp:{key}=second"):
        pass
    assert scanned.asked == []
