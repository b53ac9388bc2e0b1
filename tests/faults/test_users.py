"""Two users on the live link: UEs that join, leave and come back, and each one's files and datagrams."""

import gc
import json
import signal
import socket
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, closing

import pytest
from helpers import AFDM, afdm, free_port, settings
from served import NARROW, Served

from transceiver.cli.main import run
from transceiver.link.calibration import Sounding
from transceiver.link.control.bs import BsControl
from transceiver.link.user_equipment import UserEquipment
from transceiver.runtime import loopback
from transceiver.runtime.bs import BsRun
from transceiver.runtime.options import RunOptions, Traffic
from transceiver.runtime.ue import run_ue
from transceiver.settings.load import changed
from transceiver.settings.phy_config import phy_config
from transceiver.settings.schema import ENDLESS
from transceiver.support.errors import LinkError

pytestmark = pytest.mark.long
TWO = {"radio__antennas": 2, "link__users": 2, "channel__snr": 25, "channel__speed": 0}


@pytest.fixture(autouse=True)
def frozen_until_the_end(monkeypatch):
    """A UE's thread that leaves would thaw the garbage of the BS's, whose every collection then takes long."""
    thaw = gc.unfreeze
    monkeypatch.setattr(gc, "unfreeze", lambda: None)
    yield
    thaw()


class Cell(ExitStack):
    """An emulator on a thread and a BS in this one. UEs are threads or processes."""

    def __init__(self, folder, **values):
        super().__init__()
        self._folder, self._pool = folder, self.enter_context(ThreadPoolExecutor(2))
        self.settings = self.enter_context(closing(Served(**TWO | values))).settings
        self._control = BsControl(self.settings)

    def thread(self, user, **traffic):
        own = {"control.address": self._control.address, "link.user": user, "radio.antennas": 1}
        record = traffic.pop("record", None)
        options = RunOptions(record=record, traffic=(Traffic(**traffic),))
        return self._pool.submit(run_ue, changed(self.settings, own), id, options)

    def process(self, *flags):
        line = [
            *AFDM,
            "ue",
            "--control",
            self._control.address,
            "--radio",
            self.settings.radio.device,
            *map(str, flags),
        ]
        pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
        process = self.enter_context(subprocess.Popen(line, cwd=self._folder, **pipes))
        self.callback(process.kill)
        return process

    def run(self, script=None, traffic=(), bs_values=None, record=None, **arguments):
        """`script` is a generator that yields conditions on the result so far. The run is stopped when it ends."""
        waiting, deadline = [lambda _: True], time.monotonic() + 300

        def follow(result):
            assert time.monotonic() < deadline, result
            self.latest = result
            if script and waiting[0](result):
                waiting[0] = next(script, None)
                if waiting[0] is None:
                    raise KeyboardInterrupt

        chosen = changed(self.settings, bs_values or {})
        return BsRun(chosen, self._control, follow, RunOptions(record=record, traffic=traffic), **arguments).run()

    def delivers(self, user, frames=10):
        """The condition that so many more frames have reached this user."""
        before = self.latest.users[user].frames.delivered
        return lambda result: result.users[user].frames.delivered >= before + frames


def has_note(text):
    return lambda result: any(text in note for note in result.notes)


def fail_once(monkeypatch, user, when, error):
    """This user's UE meets `error` in the first frame in which `when` holds for it."""
    step, errors = UserEquipment.step, [error]

    def faulty(ue):
        if errors and ue._config.user == user and when(ue):
            raise errors.pop()
        return step(ue)

    monkeypatch.setattr(UserEquipment, "step", faulty)


def has_half_of(size):
    return lambda ue: ue.payload.receiver.ack().sequence * ue.payload.incoming.room > size / 2


@pytest.mark.skipif(sys.platform == "win32", reason="it sends POSIX signals")
def test_in_lock_step_a_ue_comes_and_goes_at_no_cost_to_the_other(tmp_path):
    def script():
        yield cell.delivers(0)
        killed = cell.process(*flags)
        yield cell.delivers(1)
        killed.kill()
        yield has_note("UE 1's connection has closed")
        stopped = cell.process(*flags, "--user", 1, "--json", "ue.json")
        yield cell.delivers(1, 20)
        # The UE reads the counts that were just sent only in its next frame.
        yield cell.delivers(1)
        stopped.send_signal(signal.SIGINT)
        yield has_note("UE 1 says: the run was stopped")
        yield cell.delivers(0)
        assert "UE 1 (this one)" in stopped.communicate()[0]
        assert stopped.returncode == 130

    keys = str(tmp_path / "keys")
    assert run(["keys", "--out", keys]) == 0
    flags = "--keys", keys
    with Cell(tmp_path, run__frames=ENDLESS, control__keys=keys, run__timeout=5) as cell:
        stays = cell.thread(None)
        result = cell.run(script())
    first, second = result.users
    assert (result.sessions, result.outages, result.diagnosis.stage) == (1, [], "interrupted")
    assert first.frames.lost <= 5
    assert max(first.downlink.ber, second.downlink.ber) < 1e-2
    assert second.frames.planned == pytest.approx(first.frames.planned, abs=5)
    assert second.frames.lost > 10
    for text in ("began without UE 1", "UE 1 joined late", "UE 1 came back", "UE 1 was away"):
        assert has_note(text)(result)
    assert (stays.result().user, stays.result().users) == (0, result.users)
    assert json.loads((tmp_path / "ue.json").read_text())["user"] == 1


@pytest.mark.skipif(sys.platform == "win32", reason="it sends POSIX signals")
def test_in_real_time_the_session_outlives_a_ue(tmp_path):
    def script():
        yield cell.delivers(0, 3)
        leaves.terminate()
        yield has_note("UE 0 says: the run was stopped")
        yield cell.delivers(1, 3)
        cell.thread(None)
        yield has_note("UE 0 came back")
        yield cell.delivers(0, 3)

    # However late a busy host makes the bursts, the run must go on.
    with Cell(tmp_path, run__frames=ENDLESS, run__realtime=True, run__patience=10**6, **NARROW) as cell:
        leaves, _ = cell.process("--user", 0), cell.thread(1)
        result = cell.run(script(), quorum="all to begin")
    assert (result.sessions, result.outages) == (1, [])
    assert has_note("UE 0 came back")(result)


def test_a_file_arrives_although_its_ue_loses_its_radio(tmp_path, monkeypatch, rng):
    (tmp_path / "in").write_bytes(data := rng.bytes(20_000))
    fail_once(monkeypatch, 1, has_half_of(len(data)), LinkError("radio", "a loose cable."))
    with Cell(tmp_path, run__frames=ENDLESS, link__fec=True) as cell:
        for user in (0, 1):
            cell.thread(user, receive=str(tmp_path / f"out{user}"), record=str(tmp_path / "rec"))
        result = cell.run(traffic=(Traffic(send=str(tmp_path / "in")),) * 2)
    assert (result.diagnosis, result.sessions) == (None, 1)
    assert has_note("a loose cable")(result)
    assert [(tmp_path / f"out{user}").read_bytes() for user in (0, 1)] == [data] * 2
    assert [user.data.file.acknowledged for user in result.users] == [len(data)] * 2
    assert [path.name for path in tmp_path.glob("rec/*-return-*.sigmf-data")] == ["ue1-return-1.sigmf-data"]


def test_a_file_whose_ue_stays_away_fails_after_the_other_has_arrived(tmp_path, monkeypatch, rng):
    (tmp_path / "in").write_bytes(data := rng.bytes(10_000))
    fail_once(monkeypatch, 0, has_half_of(len(data)), KeyboardInterrupt())
    with Cell(tmp_path, run__frames=60, link__fec=True) as cell:
        for user in (0, 1):
            cell.thread(user, receive=str(tmp_path / f"out{user}"))
        result = cell.run(traffic=(Traffic(send=str(tmp_path / "in")),) * 2)
    assert result.diagnosis.stage == "output"
    assert result.diagnosis.message.startswith("UE 0: only")
    assert "has been away" in result.diagnosis.message
    assert [user.data.file.whole for user in result.users] == [False, True]
    assert [path.name for path in tmp_path.glob("*out*")] == ["out1"]
    assert not result.data.file.whole


def test_each_user_has_datagrams_of_its_own_also_when_it_comes_back_and_in_a_replay(tmp_path, monkeypatch):
    def udp():
        end = cell.enter_context(socket.socket(socket.AF_INET, socket.SOCK_DGRAM))
        end.bind(("127.0.0.1", 0))
        end.settimeout(10)
        return end

    def script():
        for user, count in enumerate((1, 2)):
            for _ in range(count):
                client.sendto(b"for %d" % user, entries[user])
        yield lambda result: [result.data.udp[end].delivered for end in ("ue", "ue1")] == [1, 2]
        for user, server in enumerate(servers):
            data, sender = server.recvfrom(100)
            assert data == b"for %d" % user
            server.sendto(b"from %d" % user, sender)
        yield lambda result: result.data.udp["bs"].delivered == 2
        assert {client.recvfrom(100) for _ in servers} == {(b"from 0", entries[0]), (b"from 1", entries[1])}
        fail_once(monkeypatch, 1, lambda _: True, LinkError("radio", "a loose cable."))
        yield has_note("UE 1 came back")
        yield cell.delivers(1)
        # Both ends number their packets from 0 again.
        client.sendto(b"again", entries[1])
        yield lambda result: result.data.udp["ue1"].delivered == 3
        servers[1].sendto(b"back", [servers[1].recvfrom(100) for _ in range(2)][1][1])
        yield lambda result: result.data.udp["bs"].delivered == 3
        assert client.recv(100) == b"back"
        yield cell.delivers(1)

    with Cell(tmp_path, run__frames=ENDLESS, link__fec=True, channel__profile="awgn") as cell:
        client, servers, entries = udp(), [udp(), udp()], [("127.0.0.1", free_port()) for _ in range(2)]
        for user, server in enumerate(servers):
            cell.thread(user, udp_out=server.getsockname(), record=str(tmp_path / "rec"))
        result = cell.run(script(), tuple(Traffic(udp_in=entry) for entry in entries), record=str(tmp_path / "rec"))
    assert [(user.data.udp["bs"].taken, user.data.udp["bs"].delivered) for user in result.users] == [(1, 1), (3, 2)]
    assert run(["replay", str(tmp_path / "rec"), "--json", str(tmp_path / "again.json")]) == 0
    again = [user["data"] for user in json.loads((tmp_path / "again.json").read_text())["users"]]
    assert [(each["downlink"]["payload_bytes"], each["uplink"]["payload_bytes"]) for each in again] == [
        (5, 6),
        (15, 10),
    ]


def test_a_calibration_fails_when_one_ue_leaves(tmp_path, monkeypatch):
    fail_once(monkeypatch, 1, lambda ue: ue.frame > 12, KeyboardInterrupt())
    with Cell(tmp_path) as cell:
        stays, _ = cell.thread(0), cell.thread(1)
        result = cell.run(policy=Sounding(phy_config(cell.settings)))
    assert result.diagnosis.message.startswith("this run needs all 2 users, and UE 1 says")
    assert stays.result().diagnosis == result.diagnosis


def test_a_loopback_sends_each_user_its_file_and_reports_on_each(tmp_path, rng):
    files = [rng.bytes(size) for size in (3000, 9000)]
    for user, data in enumerate(files):
        (tmp_path / f"in{user}").write_bytes(data)
    flags = "--antennas 2 --users 2 --snr 25 --fec --send in{user} --receive out{user} --record rec"
    outcome = afdm(tmp_path, "loopback", *flags.split())
    assert outcome.status == 0, outcome.stderr
    assert [(tmp_path / f"out{user}").read_bytes() for user in (0, 1)] == files
    result = outcome.result
    assert [user["data"]["file"]["size"] for user in result["users"]] == [3000, 9000]
    assert result["frames"]["planned"] == 2 * result["settings"]["run"]["frames"]
    assert list(result["radios"]) == list(result["transmit"]) == ["bs", "ue", "ue1"]
    assert {path.stem for path in tmp_path.glob("rec/*.sigmf-data")} == {"bs", "ue", "ue1"}
    for text in ("2 antennas, 2 users", "UE 1 transmitter", f"phase {result['antennas'][1]['phase_deg']:+.1f}"):
        assert text in outcome.stdout


def test_a_loopback_serves_the_other_user_when_a_ue_is_killed(tmp_path, monkeypatch, rng):
    def spawn(module, role):
        children.append(real_spawn(module, role))
        return children[-1]

    def kill_the_last(result):
        if result.sessions:
            children[-1].kill()

    children, real_spawn = [], loopback.spawn
    monkeypatch.setattr(loopback, "spawn", spawn)
    (tmp_path / "in").write_bytes(data := rng.bytes(30_000))
    options = RunOptions(traffic=tuple(Traffic(str(tmp_path / "in"), str(tmp_path / name)) for name in ("a", "b")))
    result = loopback.run_loopback(settings(run__frames=ENDLESS, link__fec=True, **TWO), kill_the_last, options)
    assert result.diagnosis.message.startswith("the process of UE 1 died")
    assert ((tmp_path / "a").read_bytes(), (tmp_path / "b").exists()) == (data, False)
    assert result.users[0].frames.lost <= 5 < result.users[1].frames.lost
