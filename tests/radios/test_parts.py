"""A burst that is written in parts, on each back end. A radio hears its own leakage."""

import numpy as np
import pytest
from radios.driving import opened
from radios.virtual.board import RX_GAIN
from radios.virtual.rig import KINDS, TIMESTAMP_PLUTO

from transceiver.radio.base import Late

PART = 9000
BURST = np.exp(2j * np.pi * 0.2 * np.arange(3 * PART)).astype(np.complex64) / 4
FIRST, SECOND, THIRD = BURST.reshape(3, PART)


@pytest.mark.parametrize("kind", [*KINDS, TIMESTAMP_PLUTO])
def test_the_parts_arrive_as_one_burst(make_rig, kind):
    rig = make_rig(kind, channel__snr=60)
    with opened(rig, radio__rx_gain=RX_GAIN - 10) as radio:
        start = radio.earliest() + 20_000
        for index, part in enumerate([FIRST, SECOND, THIRD]):
            radio.write(start + index * PART, part, more=True)
        radio.write(start + len(BURST), BURST[:0])
        heard = radio.read(start - 15_000, len(BURST) + 22_000)
        assert (radio.events(), rig.boards["bs"].in_burst) == ([], False)
    loud = np.flatnonzero(np.abs(heard) > 0.5 * np.abs(heard).max())
    assert len(loud) == pytest.approx(len(BURST), abs=4) == loud[-1] - loud[0] + 1
    assert abs(np.vdot(BURST[: len(loud) - 8], heard[loud[:-8]])) > 0.99 * np.abs(heard[loud]).sum() / 4


@pytest.mark.parametrize(
    ("kind", "antennas", "behind", "asks_between"),
    [
        ("usrp", 1, 100, False),  # The host knows.
        ("usrp", 2, -100, False),  # Only the radio does.
        ("usrp", 1, 100, True),  # The radio says so before the part comes.
        ("pluto-soapy", 1, 100, False),
        ("pluto-iio", 1, 100, False),
    ],
)
def test_a_late_part_ends_its_burst_and_spares_the_next(make_rig, kind, antennas, behind, asks_between):
    rig, events = make_rig(kind, antennas=antennas), []
    first, second, third = (np.tile(part / antennas, (antennas, 1)).squeeze() for part in (FIRST, SECOND, THIRD))
    with opened(rig) as radio:
        radio.write(start := radio.earliest() + 1000, first, more=True)
        radio.read(start + PART + behind - 1, 1)
        events += radio.events() if asks_between else []
        radio.write(start + PART, second, more=True)
        radio.write(start + 2 * PART, third)
        assert not rig.boards["bs"].in_burst
        radio.write(following := radio.earliest() + 3 * PART, first)
        radio.read(following + 2 * PART, 1)
        assert events + radio.events() == [Late(start + PART)]
        assert radio.info.details["losses"]["late_bursts"] == 1
    assert rig.boards["bs"].sent == 2 * PART


@pytest.mark.parametrize("known_at_the_host", [True, False])
def test_nothing_follows_a_first_part_that_is_late(make_rig, known_at_the_host):
    rig = make_rig("usrp")
    with opened(rig) as radio:
        radio.write(start := radio.now() + (-10 if known_at_the_host else 10), FIRST, more=True)
        radio.write(start + PART, SECOND)
        assert radio.events() == [Late(start)]
    assert (rig.boards["bs"].sent, rig.boards["bs"].in_burst) == (0, False)


def test_a_joined_burst_is_late_if_its_start_is_by_the_time_of_its_last_part(make_rig):
    rig = make_rig(TIMESTAMP_PLUTO)
    with opened(rig) as radio:
        radio.write(start := radio.earliest(), FIRST, more=True)
        radio.read(start - 10, 1)
        radio.write(start + PART, SECOND)
        assert radio.events() == [Late(start)]
    assert rig.boards["bs"].sent == 0


def test_an_open_burst_is_ended_by_the_next_and_on_closing(make_rig):
    rig = make_rig("usrp", channel__snr=60)
    with opened(rig, radio__rx_gain=RX_GAIN - 10) as radio:
        radio.write(start := radio.earliest() + 1000, FIRST, more=True)
        radio.write(start + 2 * PART, SECOND, more=True)
        heard = np.abs(radio.read(start + PART + 100, 2 * PART - 1000))
        assert np.flatnonzero(heard > 0.5 * heard.max())[0] == pytest.approx(PART - 100, abs=3)
        assert (radio.events(), rig.boards["bs"].in_burst) == ([], True)
    assert not rig.boards["bs"].in_burst
