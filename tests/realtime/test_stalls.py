"""A stall costs its frames and no more, and a link that stays down is still found out."""

import pytest
from helpers import settings
from realtime.made_up_host import MadeUpHost

from transceiver.metrics.lead_meter import LeadMeter
from transceiver.metrics.link_monitor import LinkMonitor
from transceiver.metrics.stalls import Stalls
from transceiver.settings.phy_config import phy_config

PATIENCE, TIMEOUT_S = 60, 10


def watched(monkeypatch, frames, unreported=(), **host):
    """The notes, and the first frame after which the link had failed."""
    config = phy_config(settings())
    made_up = MadeUpHost(monkeypatch, config, **{"compute_s": 1e-3, **host})
    stalls, meter, monitor = Stalls(config, PATIENCE, TIMEOUT_S), LeadMeter(config), LinkMonitor(config, PATIENCE, None)
    meter.follow(made_up)
    for frame in range(1, frames):
        made_up.run([frame], [stalls, meter, monitor], unreported)
        if monitor.diagnosis():
            return stalls.notes() + meter.notes(), frame
    return stalls.notes() + meter.notes() + monitor.notes(None), None


def test_a_stall_of_the_bs_gets_a_note_and_no_advice_on_the_lead(monkeypatch):
    (note,), failed_at = watched(monkeypatch, 600, delay_s=lambda frame: 3.0 * (frame == 100))
    assert failed_at is None
    assert int(note.split()[0]) == pytest.approx(3.0 / 12.9e-3, abs=2)


def test_so_does_one_of_the_ue(monkeypatch):
    (note,), failed_at = watched(monkeypatch, 600, unreported=range(100, 400))
    assert (failed_at, "stalled" in note) == (None, True)


def test_a_link_that_does_not_come_back_after_a_stall_fails(monkeypatch):
    _, failed_at = watched(monkeypatch, 600, delay_s=lambda frame: 1.0 * (frame == 100) + 5e-3 * (frame > 100))
    assert failed_at == pytest.approx(100 + 1.0 / 12.9e-3 + 1.5 * PATIENCE, abs=5)


def test_so_does_one_that_goes_from_stall_to_stall(monkeypatch):
    _, failed_at = watched(monkeypatch, 2000, delay_s=lambda frame: 0.3 * (frame >= 100))
    assert failed_at == pytest.approx(100 + TIMEOUT_S / 12.9e-3 + 1.5 * PATIENCE, abs=5)


def test_slow_computing_is_no_stall(monkeypatch):
    (note,), failed_at = watched(monkeypatch, 600, compute_s=0.3)
    assert (failed_at, "would do" in note) == (PATIENCE, True)
