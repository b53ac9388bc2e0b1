"""What the view shows of a link in this process, held against the channel that the emulator was given."""

import json
import re
from contextlib import closing

import numpy as np
import pytest
import zmq
from helpers import inline, settings
from hypothesis import given, seed
from hypothesis import settings as examples
from hypothesis import strategies as st
from msgspec.structs import replace

from transceiver.dsp.channel import TapChannel
from transceiver.dsp.frontend.pulse import raised_cosine
from transceiver.metrics.run_statistics import cut_short
from transceiver.runtime.options import RunOptions
from transceiver.runtime.simulation import Simulation
from transceiver.settings.phy_config import phy_config
from transceiver.view import feed
from transceiver.view.channel_picture import channel_picture, delay_doppler
from transceiver.view.scene import Scene, spectrum_db

# Each ray's delay in µs, Doppler in Hz and power in dB.
RAYS = [(0, 1200, 0), (1.5, -700, -4), (4, 300, -9)]
CYCLE = {"frame__cycle": "1ms", "link__lead": "1ms"}


@pytest.fixture
def watch(tmp_path, monkeypatch):
    """Runs a link with an update from both ends in every frame, and returns its last scene."""
    monkeypatch.setattr(feed, "_EVERY_S", 1e-6)

    def run(rays=None, **values):
        if rays:
            rows = "".join(f"{delay},{doppler},{level}\n" for delay, doppler, level in rays)
            (path := tmp_path / "rays.csv").write_text(f"delay_us,doppler_hz,power_db\n{rows}")
            values["channel__profile"] = str(path)
        chosen, scene = settings(**{"run__frames": 4, **values}), Scene()
        with zmq.Context() as context, context.socket(zmq.PULL) as view:
            address = f"tcp://127.0.0.1:{view.bind_to_random_port('tcp://127.0.0.1')}"
            link = Simulation(chosen, options=RunOptions(view=address))
            with closing(link.bs.instruments), closing(feed.Probe(address, "ue", chosen, 0, None)) as probe:
                step = link.ue.step

                def watched_step():
                    report, record = step()
                    probe.on_closed(record)
                    probe.on_frame(record)
                    return report, record

                link.ue.step = watched_step
                result = link.run()
                while view.poll(100):
                    scene.take(feed.decode(view.recv()))
        scene.take(feed.Status("loopback", "ended", result.source, chosen, result))
        scene.draw()
        return json.loads(scene.text())

    return run


def listed(picture):
    return np.array([[ray["delay_us"], ray["doppler_hz"], ray["power_db"]] for ray in picture["rays"]])


def peak_of(shown):
    """Where the map is brightest, in µs and Hz."""
    row, column = np.unravel_index(np.argmax(shown["db"]), np.shape(shown["db"]))
    doppler_hz = np.linspace(-shown["reach_hz"], shown["reach_hz"], len(shown["db"][0])) - shown["carrier_offset_hz"]
    return shown["first_us"] + row * shown["tap_us"], doppler_hz[column]


@pytest.mark.parametrize(
    ("rays", "values", "within_hz"),
    [
        (RAYS, {"radio__frequency": "2.45GHz"}, 15),
        (RAYS, CYCLE, 15),
        # Unless the downlink is precoded, the UE's carrier follows the Doppler, and the BS sees that twice.
        (RAYS[:1], {"link__precoder": "none"}, 30),
        (RAYS[:1], {"link__precoder": "mmse-receiver"}, 30),
        # Within a short slot these hardly differ. The UE's carrier is still settling.
        pytest.param([(0, 60, 0), (1.5, -40, -4), (4, 15, -9)], CYCLE, 25, marks=pytest.mark.long),
        # The pilots' rate aliases these.
        pytest.param([(0, 17e3, 0), (2, -9e3, -3)], {"link__max_doppler": "25kHz"}, 300, marks=pytest.mark.long),
    ],
)
def test_rays_are_shown_at_their_true_delay_and_doppler(watch, rays, values, within_hz):
    scene = watch(rays, **values)
    (picture,) = scene["users"]["0"]["antennas"]
    assert listed(picture).shape == np.shape(rays)
    assert (abs(listed(picture) - rays) < [0.1, within_hz, 1]).all()
    wavelength_m = 299_792_458 / scene["settings"]["radio"]["frequency"]
    assert picture["rays"][0]["speed_km_h"] == pytest.approx(3.6 * wavelength_m * listed(picture)[0, 1])
    delay_us, doppler_hz = peak_of(picture["map"])
    assert abs(delay_us) < 0.55
    assert doppler_hz == pytest.approx(rays[0][1], abs=within_hz + picture["map"]["reach_hz"] / 128)
    # The run's last frames have no downlink, and must not be what stays on the page.
    assert max(scene["spectra"]["ue"]) > np.percentile(scene["spectra"]["ue"], 25) + 12
    assert len(scene["points"]) > 1000
    # The release's other keys.
    assert (scene["map"], scene["spectra"]["bs"]) == (picture["map"], picture["spectrum"])
    assert (scene["sample_rate_hz"], len(scene["series"]["uplink_snr"][0])) == (3.84e6, 2)


@pytest.mark.long
def test_each_antenna_and_user_has_its_own_pictures(watch):
    scene = watch(RAYS[:2], radio__antennas=2, link__users=2, channel__snr=25, run__frames=2, **CYCLE)
    pictures = [antenna for user in scene["users"].values() for antenna in user["antennas"]]
    assert len({tuple(each["spectrum"]) for each in pictures}) == 4
    for picture in pictures:
        assert listed(picture)[:, 0] == pytest.approx([0, 1.5], abs=0.1)


def test_fading_has_a_map_within_its_doppler_and_no_rays(watch):
    (picture,) = watch(channel__profile="eva", channel__speed="100km/h")["users"]["0"]["antennas"]
    assert picture["rays"] == []
    assert abs(peak_of(picture["map"])[1]) < 370 + 150


@pytest.mark.long
def test_the_diagnosis_gives_the_doppler_of_jakes_fading():
    result = inline(channel__profile="eva", channel__speed="100km/h", run__frames=48).run()
    assert result.diagnosis.stage == "prediction"
    shown_hz = int(re.search(r"±(\d+) Hz", result.diagnosis.message)[1])
    assert shown_hz == pytest.approx(100 / 3.6 * 4e9 / 299_792_458, rel=0.2)


@seed(1)
@examples(max_examples=25, deadline=None, database=None)
@given(
    first=st.floats(3, 8),
    gap=st.floats(1.5, 5),
    level_db=st.floats(-10, 10),
    phase=st.floats(0, 6.3),
    doppler_hz=st.floats(-2000, 2000),
)
def test_two_paths_of_one_doppler_are_told_apart_by_their_delay(first, gap, level_db, phase, doppler_hz):
    config, gain = phy_config(settings()), 10 ** (level_db / 20) * np.exp(1j * phase)
    pulse = np.vectorize(raised_cosine.py_func, otypes=[float])
    taps = pulse(np.arange(config.taps) - first) + gain * pulse(np.arange(config.taps) - first - gap)
    slot = feed.TrackedSlot.of(0, TapChannel(np.array([doppler_hz / 15e3]), taps[None]))
    wanted = [(0, doppler_hz - 40, -max(level_db, 0)), (gap / 0.96, doppler_hz - 40, min(level_db, 0))]
    assert (abs(listed(channel_picture([slot], config, 40.0)) - wanted) < [0.1, 0.1, 1]).all()


def test_one_pilot_shows_no_doppler_and_no_channel_shows_nothing():
    config = phy_config(settings(frame__pilots=1, channel__speed=0))
    picture = channel_picture([feed.TrackedSlot.of(0, TapChannel(np.zeros(1), np.ones((1, 1)), 5))], config, 0.0)
    assert picture["rays"] == [{"delay_us": 0, "doppler_hz": None, "speed_km_h": None, "power_db": 0}]
    for taps in (None, 0.0, np.nan):
        slots = [] if taps is None else [feed.TrackedSlot.of(0, TapChannel(np.zeros(1), np.full((1, 1), taps)))]
        assert channel_picture(slots, config, 0.0) == {"map": None, "rays": []}


def test_a_tone_and_a_path_are_drawn_where_they_are():
    levels = spectrum_db(0.1 * np.exp(2j * np.pi * 0.25 * np.arange(4096)))
    assert (levels.argmax(), levels.max()) == (192, pytest.approx(-20))
    # The link's own pilots, whose gaps would show a plain transform three paths for each one.
    times = phy_config(settings()).uplink.known_rows * 80 / 960e3
    levels = delay_doppler(np.outer(np.exp(2j * np.pi * 1000 * times), [0, 0, 1]), times, 4000)
    assert np.unravel_index(levels.argmax(), levels.shape) == (2, 80)
    assert np.delete(levels, np.s_[78:83], axis=1).max() < 0.03 * levels.max()


def test_the_recent_figures_leave_out_what_came_before():
    scene, empty = Scene(), cut_short(settings(), None, None)
    # A hundred frames a second. For 20 s they have no error and carry 400 kbit/s, and then half are lost.
    for second in range(31):
        bad = 100 * max(second - 20, 0)
        planned, (user,) = 100 * second, empty.users
        counts = {"bits": 1000 * (planned - bad // 2), "errors": 5 * bad}
        downlink = replace(user.downlink, **counts, goodput_bps=(4e5 * (planned - bad) + 1e5 * bad) / max(planned, 1))
        user = replace(user, frames=replace(user.frames, planned=planned, lost=bad // 2), downlink=downlink)
        scene.take(feed.Status("bs", "running", "", empty.settings, replace(empty, users=[user]), made_at=second))
    recent = json.loads(scene.text())["users"]["0"]["recent"]
    assert recent["lost"] == 50 * round(recent["seconds"]) in (250, 300)
    assert recent["downlink"] == {"ber": pytest.approx(0.01), "goodput_bps": pytest.approx(1e5), "snr_db": None}
