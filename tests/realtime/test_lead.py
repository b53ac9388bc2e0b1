"""The lead that would do, and the one that `auto` takes, on hosts whose delays are made up."""

import re

import numpy as np
import pytest
from helpers import settings
from realtime.made_up_host import MadeUpHost

from transceiver.cli.main import run
from transceiver.metrics.lead_meter import LeadMeter
from transceiver.runtime.auto_lead import Trial, with_auto_lead
from transceiver.settings.load import changed, load_settings
from transceiver.settings.phy_config import phy_config

CYCLE = {"frame__cycle": "1ms"}


def busy(seed):
    """Another process has the core for up to 3 ms, in one frame of five."""
    rng = np.random.default_rng(seed)
    return lambda _: rng.uniform(0, 3e-3) * (rng.random() < 0.2)


def measured(monkeypatch, chosen, frames=400, **host):
    config = phy_config(chosen)
    meter, made_up = LeadMeter(config), MadeUpHost(monkeypatch, config, **host)
    meter.follow(made_up)
    return made_up.run(range(1, frames + 1), [meter]), meter


@pytest.mark.parametrize(
    ("values", "host", "least_s"),
    [
        ({"link__lead": "1ms"}, {"compute_s": 2e-3, "latency_s": 0.5e-3}, 2.5e-3),
        ({"link__lead": "2ms"}, {"compute_s": 1e-3, "delay_s": busy(1)}, 3.8e-3),
        # Most frames are skipped.
        ({}, {"compute_s": 45e-3}, 45e-3),
        ({}, {"compute_s": 1e-3, "latency_s": 34e-3}, 35e-3),
        ({**CYCLE, "link__lead": "1ms"}, {"compute_s": 0.5e-3, "latency_s": 2e-3}, 2.5e-3),
        ({**CYCLE, "link__lead": "1ms"}, {"compute_s": 0.5e-3, "delay_s": busy(2)}, 3e-3),
    ],
)
def test_the_lead_that_is_advised_does_and_is_not_far_too_long(monkeypatch, values, host, least_s):
    late, meter = measured(monkeypatch, chosen := settings(**values), **host)
    (note,) = meter.notes()
    assert f"({late:.1%}) were late" in note
    advised = changed(chosen, {"link.lead": re.search(r"--lead (\S+) would do", note)[1]})
    assert least_s < advised.link.lead < 1.6 * least_s
    late, meter = measured(monkeypatch, advised, **host)
    assert (late, meter.notes()) == (0, [])


@pytest.mark.parametrize(
    ("values", "compute_s", "words"),
    [(CYCLE, 1.3e-3, "1.2 ms in each cycle of 1 ms. Lengthen or leave out --cycle"), ({}, 0.6, "--solver fast")],
)
def test_no_lead_is_advised_to_a_host_that_cannot_keep_up(monkeypatch, values, compute_s, words):
    (note,) = measured(monkeypatch, settings(**values), compute_s=compute_s)[1].notes()
    assert "No lead would do" in note
    assert words in note


@pytest.mark.parametrize(
    ("values", "host", "least_s"),
    [
        ({}, {"compute_s": 0.8e-3, "latency_s": 0.5e-3}, 1.3e-3),
        ({}, {"compute_s": 1e-3, "delay_s": busy(3)}, 3.8e-3),
        ({}, {"compute_s": 1e-3, "latency_s": 0.5e-3, "unseen_s": 1e-3}, 2.5e-3),
        ({}, {"compute_s": 1e-3, "latency_s": 34e-3}, 35e-3),
        ({}, {"compute_s": 45e-3}, 45e-3),
        (CYCLE, {"compute_s": 0.4e-3, "latency_s": 0.5e-3}, 0.9e-3),
        (CYCLE, {"compute_s": 0.4e-3, "delay_s": busy(4)}, 2.9e-3),
    ],
)
def test_auto_takes_a_short_lead_that_is_kept(monkeypatch, values, host, least_s):
    def trial(tried):
        return Trial(False, measured(monkeypatch, tried, tried.run.frames, **host)[1])

    chosen, note = with_auto_lead(settings(link__lead="auto", **values), trial)
    lead_s = phy_config(chosen).least_lead_s
    assert least_s < lead_s < 1.5 * least_s
    assert f"took a lead of {1e3 * lead_s:.3g} ms" in note
    assert chosen.run.frames == 500
    assert measured(monkeypatch, chosen, **host)[0] == 0


@pytest.mark.parametrize(("latency_s", "lead_s"), [(0.5e-3, 4e-3), (34e-3, 38e-3)])
def test_in_lock_step_auto_is_the_usual_lead_unless_the_radio_needs_more(monkeypatch, latency_s, lead_s):
    meter = measured(monkeypatch, settings(), 1, compute_s=1.0, latency_s=latency_s)[1]
    chosen, note = with_auto_lead(settings(link__lead="auto"), lambda _: Trial(True, meter))
    assert (chosen.link.lead, "lock-step" in note) == (lead_s, True)


@pytest.mark.parametrize("typed", ['"auto"', '" AUTO "', "'Auto'"])
def test_a_file_can_ask_for_auto_and_config_keeps_it(tmp_path, capsys, typed):
    (path := tmp_path / "lab.toml").write_text(f"[link]\nlead = {typed}")
    assert run(["config", "--preset", "usrp", "--config", str(path), "--json", str(tmp_path / "all.json")]) == 0
    printed = capsys.readouterr()
    assert 'lead = "auto"' in printed.out
    assert "`afdm config` takes 4 ms" in printed.err
    assert load_settings(config=tmp_path / "all.json").link.lead is None


@pytest.mark.parametrize("lead", ["auto", "2ms,auto"])
def test_a_sweep_refuses_auto(tmp_path, capsys, lead):
    assert run(["sweep", "--out", str(tmp_path / "out"), "--lead", lead]) == 2
    assert "cannot be auto in a sweep" in capsys.readouterr().err
