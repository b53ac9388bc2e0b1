import http.client
import json
import os
import re
import shutil
import signal
import sys
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing

import numpy as np
import psutil
import pytest
from helpers import settings
from msgspec.structs import replace
from radios.conftest import make_rig  # noqa: F401
from radios.driving import end_settings
from radios.driving import link as link_on
from websockets.exceptions import InvalidStatus
from websockets.sync.client import connect

from transceiver.metrics.result import Diagnosis, Outage
from transceiver.metrics.run_statistics import cut_short
from transceiver.runtime.viewer import Viewer
from transceiver.view.feed import EndUpdate, Feed

PANELS = ("constellation", "map", "spectrum", "ber", "snr", "prediction", "turnaround")


@pytest.fixture(scope="module")
def browser():
    if not (program := shutil.which("chromium") or shutil.which("chromium-browser")):
        (pytest.fail if os.environ.get("AFDM_REQUIRE_BROWSER") else pytest.skip)("Chromium is not on the PATH")
    from playwright.sync_api import sync_playwright

    with sync_playwright() as driver, closing(driver.chromium.launch(executable_path=program)) as chromium:
        yield chromium


@pytest.fixture
def page(browser):
    """It fails the test on any error in a script, or any request to another host."""
    with closing(browser.new_page(viewport={"width": 1400, "height": 780})) as page:
        faults = []
        page.on("pageerror", lambda error: faults.append(error))
        page.on("request", lambda request: request.url.startswith("http://127.0.0.1:") or faults.append(request.url))
        page.set_default_timeout(200_000)
        yield page
        assert faults == []


def address_of(process):
    return next(match[0] for line in process.stderr if (match := re.search(r"http://\S+", line)))


def counter(page, name):
    return int(page.locator(f"dt:text-matches('^{name}') + dd").first.inner_text().replace(",", ""))


def readout(page, panel):
    return page.locator(f".readout:has(+ #{panel})")


@pytest.mark.long
def test_the_page_draws_a_running_link_and_keeps_its_end(launch, page, tmp_path):
    (tmp_path / "ray.csv").write_text("delay_ns,power_db,doppler_hz\n0,0,1200\n")
    flags = "--channel", "ray.csv", "--snr", 12, "--json", "end.json"
    link = launch("loopback", *flags, "--view", "--view-port", 0, "--frames", 10**6)
    page.goto(url := address_of(link))
    for panel in PANELS:
        page.wait_for_selector(f"#{panel}.drawn")
    page.wait_for_selector("#state:text('Running')")
    assert page.inner_text("#source") == "Emulated"
    assert page.is_hidden("#user")
    assert page.inner_text("#transmit") == "No radio is transmitting"
    link.send_signal(signal.SIGINT)
    page.wait_for_selector("#state:text('The run has ended')")
    assert page.inner_text("#diagnosis").startswith("interrupted")
    assert link.wait(60) == 130

    result = json.loads((tmp_path / "end.json").read_text())
    assert counter(page, "Planned") == counter(page, "Downlink locked") == result["frames"]["planned"]
    for key, scale in (("ber", 1), ("snr_db", 1), ("goodput_bps", 1e3)):
        shown = scale * float(page.inner_text(f"#large-{key}").split()[0])
        assert shown == pytest.approx(result["downlink"][key], rel=0.05)
    assert re.search(r"0\.\d\d µs\s+\+1[12]\d\d Hz\s+\+3\d\d km/h\s+0\.0 dB", page.inner_text("#rays"))

    # The pointer on the map's brightest place reads the ray, and on one time plot it reads them all.
    x, y = page.evaluate("""() => {
        const canvas = document.getElementById("map"), { width, height } = canvas, bright = [];
        const pixels = canvas.getContext("2d").getImageData(0, 0, width, height).data;
        for (let i = 0; i < width * height; i++) {
            if (i % width < 0.85 * width && pixels[4 * i] > 200 && pixels[4 * i + 2] < 110) bright.push(i);
        }
        return [(i) => i % width, (i) => i / width].map((f) => bright.reduce((s, i) => s + f(i), 0) / bright.length);
    }""")
    page.hover("#map", position={"x": x, "y": y})
    readout(page, "map").get_by_text("µs").wait_for()
    delay_us, doppler_hz, _ = re.findall(r"-?[\d.]+", readout(page, "map").inner_text().replace("−", "-"))
    assert (float(delay_us), float(doppler_hz)) == (pytest.approx(0, abs=0.6), pytest.approx(1200, abs=120))
    page.hover("#snr")
    assert len({readout(page, panel).get_by_text(re.compile("^at ")).inner_text() for panel in PANELS[3:]}) == 1

    for width, zoom in ((390, "1"), (1280, "1.7"), (1920, "1")):
        page.set_viewport_size({"width": width, "height": 800})
        page.select_option("#zoom", zoom)
        assert page.evaluate(
            "[...document.querySelectorAll('html, output')].every(e => e.scrollWidth <= e.clientWidth)"
        )
    page.emulate_media(color_scheme="dark")
    page.wait_for_selector("html[data-theme=dark]")

    # The next run on this port starts with a clean page.
    with closing(Viewer("bs", settings(), int(url.split(":")[2].strip("/")))):
        page.wait_for_selector("#state:text('Starting')")
        assert page.locator("dd, td, .drawn").count() == 0
        assert page.inner_text("#large-lost") == "–"


@pytest.mark.long
def test_the_badges_follow_a_virtual_rig(make_rig, page):  # noqa: F811
    """A virtual radio says that it is one. To see the page of a real one, its results are relabelled."""
    rig, results, may_go_on = make_rig("pluto-iio"), [], threading.Event()
    with closing(Viewer("bs", end_settings(rig, "bs"), 0)) as viewer, ThreadPoolExecutor(1) as pool:

        def show(result):
            results.append(result)
            viewer.show(replace(result, source="hardware"))
            assert not result.frames.planned or may_go_on.wait(200)
            if result.frames.planned:
                raise KeyboardInterrupt

        page.goto(viewer.url)
        page.wait_for_selector("#transmit.alarm:text('May transmit at any moment')")
        running = pool.submit(link_on, rig, on_progress=show, run__frames=10**6, **rig.short_frames())
        try:
            page.wait_for_selector("#state:text('Running')")
            assert (page.inner_text("#source"), page.inner_text("#transmit")) == (
                "Hardware",
                "Transmitting at 2450 MHz",
            )
            assert not rig.boards["bs"].silent
            viewer.show(results[-1])
            page.wait_for_selector("#source:text('Emulated, on virtual radios')")
            assert page.inner_text("#transmit") == "No radio is transmitting"
        finally:
            may_go_on.set()
        viewer.show(replace(running.result()[1], source="hardware"))
    page.wait_for_selector("#transmit:text('This radio has stopped transmitting')")
    assert rig.boards["bs"].silent


@pytest.mark.long
def test_text_stays_text_and_the_radio_s_state_is_always_shown(page):
    markup = "<img src=x onerror=\"document.title='run'\"><b>x</b>"
    asked = settings()
    asked = replace(asked, link=replace(asked.link, estimator=markup))
    made_up = replace(cut_short(asked, None, Diagnosis("control", markup)), source="hardware", notes=[markup])
    with closing(Viewer("bs", asked, 0)) as viewer:
        page.goto(viewer.url)
        viewer.show(made_up)
        page.wait_for_selector("#transmit:text('Transmitting at 4000 MHz')")
        assert page.inner_text("#source") == "Hardware"
        for part in ("#diagnosis", "#settings", "#notes"):
            assert markup in page.inner_text(part)
        assert (page.locator("img, b").count(), page.title()) == (0, "The link is failing · AFDM link")
        viewer.show(replace(made_up, diagnosis=None, outages=[Outage("radio", "A loose cable.", 5)]))
        page.wait_for_selector("#diagnosis:text('radio: A loose cable. Linking up again.')")
        assert page.inner_text("#state") == "The link is down"
        assert page.inner_text("#transmit") == "May transmit at any moment"
        viewer._process.kill()
        page.wait_for_selector("#transmit:text('may still be transmitting')")
        assert page.inner_text("#state") == "Connection lost"


def test_only_its_own_page_is_served():
    with closing(Viewer("bs", settings(), 0)) as viewer:
        host = viewer.url.split("/")[2]
        with connect(f"ws://{host}/scene", origin=f"http://{host}", proxy=None) as socket:
            assert '"source":"emulated"' in socket.recv(60)
        for origin in ("http://example.test", "null", "http://127.0.0.1:1"):
            with pytest.raises(InvalidStatus, match="403"), connect(f"ws://{host}/scene", origin=origin, proxy=None):
                pass
        for path, name, status in (("/", host, 200), ("/", "example.test", 403), ("/../server.py", host, 404)):
            with closing(http.client.HTTPConnection(host, timeout=60)) as client:
                client.request("GET", path, headers={"Host": name})
                assert client.getresponse().status == status


@pytest.mark.long
def test_a_browser_that_is_busy_is_sent_only_the_end():
    viewer, result = Viewer("bs", settings(), 0), cut_short(settings(), None, None)
    url = f"{viewer.url.replace('http', 'ws')}scene"
    with connect(url, proxy=None) as busy, connect(url, proxy=None) as quick:
        with closing(viewer):
            busy.send("next")
            for sessions in range(8):
                viewer.show(replace(result, sessions=sessions))
                while (json.loads(quick.recv(60)).get("result") or {}).get("sessions") != sessions:
                    pass
        states = [json.loads(scene).get("state") for scene in busy]
    assert len(states) <= 3
    assert states[-1] == "ended"


@pytest.mark.long
@pytest.mark.skipif(sys.platform == "win32", reason="needs SIGSTOP")
def test_the_last_counts_arrive_from_a_view_that_was_held_up():
    """Its feed is full, so that all else is dropped, and it goes on only once the run has ended."""
    end = cut_short(settings(), None, None)
    end = replace(end, frames=replace(end.frames, planned=1234))
    viewer = Viewer("bs", settings(), 0)
    with connect(f"{viewer.url.replace('http', 'ws')}scene", proxy=None, max_queue=None) as browser:
        with closing(viewer):
            browser.recv(60)
            (server := psutil.Process(viewer._process.pid)).suspend()
            for _ in range(2000):
                viewer._feed.send(EndUpdate("ue", end.settings, [bytes(65_536)], {}))
            viewer.show(end)
            threading.Timer(0.5, server.resume).start()
        last = json.loads(list(browser)[-1])
    assert (last["state"], last["result"]["frames"]["planned"]) == ("ended", 1234)


@pytest.mark.long
@pytest.mark.skipif(sys.platform == "win32", reason="needs SIGSTOP")
def test_a_view_that_hangs_is_never_waited_for(monkeypatch):
    monkeypatch.setattr("transceiver.runtime.viewer._LONGEST_END_S", 0.2)
    with closing(viewer := Viewer("bs", settings(), 0)), closing(Feed(viewer.address)) as feed:
        (server := psutil.Process(viewer._process.pid)).suspend()
        # Far more than the sockets between them can hold.
        for _ in range(2000):
            feed.send(EndUpdate("bs", viewer._status.settings, [bytes(65_536)], {}))
    assert not server.is_running()


@pytest.mark.long
def test_the_selector_shows_each_users_constellation_channel_and_ber(launch, page):
    losses = "--set", "channel.user_loss=0,12"
    link = launch("loopback", "--antennas", 2, "--users", 2, *losses, "--view", "--view-port", 0, "--frames", 10**6)
    scenes = []
    page.on("websocket", lambda socket: socket.on("framereceived", scenes.append))
    page.goto(address_of(link))
    page.wait_for_selector("#antenna")
    assert (page.input_value("#user"), page.input_value("#antenna")) == ("0", "0")
    for user in ("1", "0"):
        page.select_option("#user", user)
        for panel in PANELS:
            page.wait_for_selector(f"#{panel}.drawn")
    assert "2 antennas · 2 users" in page.inner_text("#settings")
    link.send_signal(signal.SIGINT)
    page.wait_for_selector("#state:text('The run has ended')")
    scene, pictures = json.loads(scenes[-1]), []
    for user, counts in enumerate(scene["result"]["users"]):
        page.select_option("#user", str(user))
        page.wait_for_selector(f"h2:text('Frames of UE {user}')")
        shown = page.locator(f"td:text('UE {user}') + td").inner_text()
        assert shown == page.inner_text("#large-ber")
        assert float(shown) == pytest.approx(counts["downlink"]["ber"], rel=0.06)
        pictures += [page.evaluate(f"document.getElementById('{id}').toDataURL()") for id in ("snr", "ber", "spectrum")]
    assert len(set(pictures)) == 6
    first = page.evaluate("document.getElementById('map').toDataURL()")
    page.select_option("#antenna", "1")
    page.wait_for_selector("#map-title:text('at antenna 1')")
    assert page.evaluate("document.getElementById('map').toDataURL()") != first
    near, far = (
        np.median([db for _, db in scene["users"][user]["series"]["uplink_snr"] if db is not None]) for user in "01"
    )
    assert near - far == pytest.approx(12, abs=5)
