"""The emulator's server with several antennas, and with UEs that come and go."""

import math
import subprocess
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import zmq
from helpers import settings
from msgspec.structs import replace

from transceiver.emulator.air import Air
from transceiver.emulator.ports import Ports
from transceiver.emulator.server import Emulator
from transceiver.radio.base import Late
from transceiver.radio.emulated import local, wire
from transceiver.radio.emulated.client import EmulatedRadio
from transceiver.radio.emulated.local import LocalConnection
from transceiver.radio.tuning import tuning_of
from transceiver.support import sockets
from transceiver.support.errors import LinkError

BURST = 0.2 * np.exp(1j * np.outer([1.2, 1.5], np.arange(2000))).astype(np.complex64)
OPEN_AND_WAIT = """
import sys
from transceiver.radio.emulated import client, wire
from transceiver.settings.schema import RunSettings
radio = client.EmulatedRadio(sys.argv[1], wire.decode_request(bytes.fromhex(sys.argv[2])), RunSettings(), lambda: None)
print("open", flush=True)
sys.stdin.read()
"""


@pytest.fixture(autouse=True, params=["on this host", "on another host"])
def emulator_host(request, monkeypatch):
    """Only from this host can the emulator take up a radio's invitation."""
    if request.param == "on another host":
        monkeypatch.setattr(LocalConnection, "to_radio", lambda name: None)
    elif sys.platform != "linux":
        pytest.skip("only Linux has the local connection")
    return request.param


class Bench:
    """The server on a thread. It is not told how many antennas and users there will be."""

    def __init__(self, users=2, **values):
        self.socket = sockets.open_socket(zmq.ROUTER, 8 * wire.MAX_SAMPLES)
        self.address = sockets.bind(self.socket, "tcp://127.0.0.1:0", "radio", "--radio")
        self.settings = settings(**{"channel__redraw": 0, "run__timeout": 60, **values})
        self.tuning, self.radios = replace(tuning_of(self.settings), antennas=2, users=users), []
        self.thread = threading.Thread(target=Emulator(self.socket, self.settings).serve, daemon=True)
        self.thread.start()

    def request(self, name, session=1, **changes):
        tuning = replace(self.tuning, **{"antennas": 2 if name == "bs" else 1, **changes})
        return wire.Open(wire.VERSION, name, tuning, wire.SessionId(session))

    def open(self, name, session=1, **changes):
        run = replace(self.settings.run, timeout=20)
        self.radios.append(EmulatedRadio(self.address, self.request(name, session, **changes), run, lambda: None))
        return self.radios[-1]

    def __enter__(self):
        return self

    def __exit__(self, *error):
        """It must end by itself."""
        for radio in self.radios:
            radio.close()
        self.thread.join(20)
        assert not self.thread.is_alive()
        self.socket.close(0)


def read_together(radios, start, count):
    """In lock-step no radio gets its samples until the others have asked for theirs."""
    with ThreadPoolExecutor(len(radios)) as pool:
        return list(pool.map(lambda radio: radio.read(start, count), radios))


@pytest.mark.parametrize("order", [("bs", "ue", "ue1"), ("ue1", "bs", "ue"), ("ue", "bs")], ids=" ".join)
def test_the_radios_get_what_the_air_gives_whichever_opens_first(order):
    with Bench(len(order) - 1, channel__frontend="usrp") as bench:
        radios, air = {name: bench.open(name) for name in order}, Air(bench.settings, bench.tuning)
        for at, name in enumerate(order, 1):
            radios[name].write(3000 * at, burst := BURST if name == "bs" else BURST[0])
            air.send(name, 3000 * at, burst)
        for name, samples in zip(order, read_together(radios.values(), 0, 12_000), strict=True):
            np.testing.assert_array_equal(samples, air.receive(name, 0, 12_000))


def test_the_radios_share_memory_only_with_an_emulator_on_their_host(emulator_host):
    with Bench() as bench:
        assert (bench.open("bs")._local is not None) == (emulator_host == "on this host")


def test_more_is_written_without_a_read_than_the_shared_memory_holds(monkeypatch):
    monkeypatch.setattr(local, "MAX_SAMPLES", 25_000)
    monkeypatch.setattr(local, "_MEMORY_BYTES", 16 * 25_000)
    with Bench(1) as bench:
        radios, air = [bench.open("bs"), bench.open("ue")], Air(bench.settings, bench.tuning)
        for index in range(1, 20):
            radios[0].write(2000 * index, burst := BURST.astype(complex)[:, ::-1] / index)
            air.send("bs", 2000 * index, burst)
        heard = [read_together(radios, start, 10_000)[1] for start in range(0, 40_000, 10_000)]
        np.testing.assert_array_equal(np.concatenate(heard), air.receive("ue", 0, 40_000))


@pytest.mark.parametrize(
    ("start", "burst", "words"), [(3000, BURST * np.nan, "NaN or infinity"), (2**63, BURST, "a count must be within")]
)
def test_a_bad_write_is_refused(start, burst, words):
    with Bench() as bench:
        (bs := bench.open("bs")).write(start, burst)
        with pytest.raises(LinkError, match=words):
            bs.read(0, 100)


@pytest.mark.parametrize("cycles", [False, True])
def test_a_stall_of_the_emulator_makes_no_write_late(cycles, monkeypatch):
    answers, stalled, written = Ports.answers, threading.Event(), threading.Event()

    def stall_once(ports, room):
        if ports.next_answer_s < math.inf and not stalled.is_set():
            stalled.set()
            written.wait(20)
            # Meanwhile the time of the burst and of the read goes by.
            time.sleep(max(ports.next_answer_s - time.perf_counter(), 0) + 0.1)
        return answers(ports, room)

    monkeypatch.setattr(Ports, "answers", stall_once)
    with Bench(1, run__realtime=True) as bench, ThreadPoolExecutor(1) as pool:
        bench.tuning = replace(bench.tuning, cycles=cycles)
        bs, ue = bench.open("bs"), bench.open("ue")
        start = ue.now() + round(0.5 * bench.tuning.sample_rate)
        reading = pool.submit(ue.read, start, 4000)
        assert stalled.wait(20)
        bs.write(start + 2000, BURST)
        in_time = bs.earliest() < start
        written.set()
        heard = abs(reading.result()) ** 2
        assert not in_time or heard[2100:].mean() > 3 * heard[:1900].mean()


@pytest.mark.parametrize("slips", [None, "bs.rx@0.3:100 bs.tx@0.5:70"])
def test_with_cycles_the_bs_gets_samples_ahead_and_notices_nothing_of_it(slips, monkeypatch):
    def run(cycles):
        with Bench(1, channel__frontend="usrp", frontend__slips=slips) as bench:
            bench.tuning, heard, counters = replace(bench.tuning, cycles=cycles), [], []
            bs, ue = bench.open("bs"), bench.open("ue")
            for start in range(4000, 48_000, 4000):
                ue.write(start, BURST[0])
            for start in range(0, 40_000, 4000):
                # Its bursts leak into the end of what it reads three cycles later.
                bs.write(start + 13_500, BURST)
                if start == 32_000:
                    bs.set_gains(0, 6)
                heard.append(bs.read(start, 2500))
                counters.append((bs.now(), bs.earliest()))
        return np.hstack(heard), counters

    receive, reads = Air.receive, []
    monkeypatch.setattr(
        Air, "receive", lambda air, *read: (reads.append((air.tuning.cycles, read[2])), receive(air, *read))[1]
    )
    for ahead, plain in zip(run(True), run(False), strict=True):
        np.testing.assert_array_equal(ahead, plain)
    assert sum(cycles for cycles, _ in reads) < reads.count((False, 2500)) == 10


def test_a_late_part_ends_its_burst_and_the_later_parts_are_dropped():
    with Bench(1, channel__frontend="usrp") as bench:
        radios, air = [bench.open("bs"), bench.open("ue")], Air(bench.settings, bench.tuning)
        bs = radios[0]
        bs.write(3000, BURST, more=True)
        read_together(radios, 0, 4000)
        for start, more in ((5000, True), (7000, True), (9000, False), (11_000, True)):
            bs.write(start, BURST, more)
        for start in (3000, 11_000):
            air.send("bs", start, BURST)
        np.testing.assert_array_equal(read_together(radios, 4000, 10_000)[1], air.receive("ue", 4000, 10_000))
        assert bs.events() == [Late(5000)]


def test_a_late_ue_begins_at_the_present_and_holds_time_from_then_on():
    with Bench() as bench, ThreadPoolExecutor(1) as pool:
        bs = bench.open("bs")
        bs.read(0, 100_000)
        ue = bench.open("ue1")
        assert ue.now() == bs.now() == 100_000
        waiting = pool.submit(bs.read, 100_000, 5000)
        with pytest.raises(TimeoutError):
            waiting.result(0.3)
        ue.write(103_000, BURST[0])
        ue.read(100_000, 5000)
        heard = abs(waiting.result()) ** 2
        assert heard[:, 3100:].mean() > 3 * heard[:, :2900].mean()


def test_a_ue_leaves_and_comes_back_as_the_same_radio_while_no_other_run_gets_in():
    with Bench() as bench, ThreadPoolExecutor(1) as pool:
        bs, ue, first = (bench.open(name) for name in ("bs", "ue", "ue1"))
        first.close()
        read_together([bs, ue], 0, 5000)
        intruder = pool.submit(bench.open, "bs", 2)
        while not intruder.done():
            bs.set_gains(0, 0)
            threading.Event().wait(0.02)
        with pytest.raises(LinkError, match="serving another run"):
            intruder.result()
        again = bench.open("ue1")
        assert (again.info, again.now()) == (first.info, 5000)
        read_together([bs, ue, again], 5000, 5000)
        bench.open("ue1")
        with pytest.raises(LinkError, match="taken this one's place"):
            again.read(10_000, 10)


def test_a_killed_ue_is_missed_long_before_any_timeout():
    with Bench(run__timeout=600) as bench:
        bs, ue = bench.open("bs"), bench.open("ue")
        command = [sys.executable, "-c", OPEN_AND_WAIT, bench.address, wire.encode(bench.request("ue1")).hex()]
        with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as child:
            assert child.stdout.readline().strip() == b"open"
            child.kill()
        assert read_together([bs, ue], 0, 5000)[0].shape == (2, 5000)


def test_a_ue_that_hangs_is_left_behind_and_told_so():
    with Bench(run__timeout=1) as bench:
        bs, hung = bench.open("bs"), bench.open("ue")
        bs.read(0, 5000)
        with pytest.raises(LinkError, match="went on without it"):
            hung.read(0, 5000)
        assert bench.open("ue").now() == 5000


def test_on_the_wall_clock_no_ue_holds_up_the_bs():
    with Bench(run__realtime=True) as bench:
        bs, _ = bench.open("bs"), bench.open("ue1")
        assert bs.read(bs.now(), 5000).shape == (2, 5000)


@pytest.mark.parametrize(
    ("name", "changes", "words"),
    [
        ("ue2", {}, "no radio 'ue2', only bs, ue, ue1"),
        ("ue", {"antennas": 2}, "a UE has one antenna"),
        ("ue", {"users": 3}, "numbers of users"),
        ("ue", {"users": 10**9}, "1 to 8 antennas"),
    ],
)
def test_a_radio_that_does_not_fit_the_link_is_refused(name, changes, words):
    with Bench() as bench:
        bench.open("bs")
        with pytest.raises(LinkError, match=words):
            bench.open(name, **changes)


def test_the_emulators_own_keys_are_held_against_the_counts_that_the_bs_brings():
    three = {"radio__antennas": 3, "link__users": 3, "channel__user_loss": "0 1 2"}
    with Bench(**three) as bench:
        with pytest.raises(LinkError, match="3 values for 2 users"):
            bench.open("bs")
        bench.open("bs", users=3)
