"""What SoapyPlutoSDR would do to a program that trusted it."""

import time

import pytest
from radios.driving import opened
from radios.virtual.rig import TIMESTAMP_PLUTO

from transceiver.support.errors import LinkError


def test_a_hostname_opens_that_pluto_and_no_other(make_rig, scan):
    scan(rig := make_rig("pluto-soapy"))
    with opened(rig, radio__device=f"soapy:driver=plutosdr,hostname=127.0.0.1:{rig.ports['ue']['iio']}") as radio:
        assert radio.info.serial == rig.boards["ue"].serial
    assert rig.boards["bs"].tx.gains_seen == []


@pytest.mark.parametrize(("version", "block"), [(None, 4096), ("no_tx_mtu", 4096), ("takes_tx_bufflen", 11264)])
@pytest.mark.parametrize("transmit", [True, False])
def test_the_latency_is_that_of_the_modules_own_buffers(make_rig, version, block, transmit):
    """`afdm doctor` gives this figure, and by default does not transmit."""
    rig = make_rig("pluto-soapy")
    board = rig.boards["bs"]
    if version:
        setattr(board.defects, version, True)
    with opened(rig, radio__transmit=transmit) as radio:
        assert radio.info.details["latency_s"] == pytest.approx(5 * block / 1.92e6, rel=1e-3)
        assert board.transmitting == board.oscillator_on == transmit


def test_a_failed_push_is_an_error_and_not_three_samples(make_rig):
    rig = make_rig("pluto-soapy")
    with opened(rig) as radio:
        rig.boards["bs"].defects.push_fails = True
        with pytest.raises(LinkError, match=r"cannot transmit with .* did not take a block. Is it still plugged in"):
            radio.read(100_000, 1)
    assert rig.boards["bs"].silent


@pytest.mark.parametrize("kind", ["pluto-soapy", TIMESTAMP_PLUTO])
def test_the_tone_generators_are_switched_off_on_closing(make_rig, kind):
    rig = make_rig(kind)
    with opened(rig):
        assert rig.boards["bs"].tones_on
    assert (rig.boards["bs"].tones_on, rig.boards["bs"].silent) == (False, True)


@pytest.mark.long
def test_a_call_that_outlasts_the_runs_timeout_is_waited_for_and_the_radio_is_silenced(make_rig):
    rig = make_rig("pluto-soapy", pace=0.02)
    board = rig.boards["bs"]
    with opened(rig, run__timeout=2):
        board.defects.hangs, deadline = True, time.monotonic() + 60
        while board.defects.hangs and time.monotonic() < deadline:
            time.sleep(0.01)
    assert (board.defects.hangs, board.transmitting, board.oscillator_on) == (False, False, False)
