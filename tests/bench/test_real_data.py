import contextlib
import json
import signal
import socket
import time

import pytest
from helpers import afdm, free_port

import transceiver as tr
from transceiver.cli.main import run

FILES = ("--send", "a.bin", "--receive", "b.bin")


def names(folder):
    return sorted(path.name for path in folder.iterdir())


@pytest.mark.long
def test_a_file_crosses_a_fading_link_and_a_replay_counts_it_alike(tmp_path, rng, assert_same_counts):
    (tmp_path / "a.bin").write_bytes(data := rng.bytes(20_000))
    sent = afdm(tmp_path, "loopback", *FILES, "--snr", 15, "--fec", "--record", "rec")
    assert sent.status == 0
    assert (tmp_path / "b.bin").read_bytes() == data
    assert names(tmp_path) == ["a.bin", "b.bin", "rec", "result.json"]
    frames, down, counts = sent.result["frames"], sent.result["downlink"], sent.result["data"]
    assert counts["file"]["whole"]
    assert counts["file"]["retransmitted"] > 0
    assert counts["downlink"]["corrected_bytes"] > 0
    # The raw BER is that of the channel, on the known bits alone, and is not improved by the code.
    assert down["bits"] == 302 * frames["delivered"]
    assert 1e-3 < down["ber"] < 2e-2 < counts["downlink"]["packet_error_rate"] < 0.4
    assert down["goodput_bps"] == pytest.approx(8 * len(data) / (frames["planned"] * 12.9e-3), rel=0.02)

    again = afdm(tmp_path, "replay", "rec").result
    assert_same_counts(again, sent.result)
    assert again["data"]["downlink"] == counts["downlink"]


@pytest.mark.long
@pytest.mark.parametrize(("snr", "cause"), [(-10, ""), (3, "add --fec")])
def test_a_file_that_cannot_arrive_leaves_nothing(tmp_path, rng, snr, cause):
    (tmp_path / "a.bin").write_bytes(rng.bytes(100_000))
    outcome = afdm(tmp_path, "loopback", *FILES, "--snr", snr, "--channel", "awgn", "--set", "run.patience=60")
    assert outcome.status == 1
    assert cause in outcome.result["diagnosis"]["message"]
    assert names(tmp_path) == ["a.bin", "result.json"]


@pytest.mark.long
def test_a_udp_echo_passes_both_ways_in_real_time(launch, tmp_path, rng):
    # A narrow band and a long lead leave room for a machine that is busy with other tests.
    slow = ("--set", "waveform.spacing=2kHz", "--lead", "120ms", "--channel", "awgn", "--frequency", "400MHz")
    with socket.socket(type=socket.SOCK_DGRAM) as client, socket.socket(type=socket.SOCK_DGRAM) as server:
        server.bind(("127.0.0.1", 0))
        ports = ("--udp-in", port := free_port(), "--udp-out", server.getsockname()[1])
        link = launch("loopback", "--realtime", *slow, *ports, "--json", "out.json")
        for end in (client, server):
            end.settimeout(0.3)
        datagram, echo, deadline = rng.bytes(700), None, time.monotonic() + 300
        while echo is None and link.poll() is None and time.monotonic() < deadline:
            client.sendto(datagram, ("127.0.0.1", port))
            with contextlib.suppress(TimeoutError, ConnectionError):
                heard, sender = server.recvfrom(2000)
                server.sendto(heard[::-1], sender)
            with contextlib.suppress(TimeoutError, ConnectionError):
                echo = client.recv(2000)
    link.send_signal(signal.SIGINT)
    _, errors = link.communicate(timeout=60)
    assert echo == datagram[::-1], errors
    result = json.loads((tmp_path / "out.json").read_text())
    assert result["settings"]["run"]["realtime"]
    assert result["data"]["udp"]["bs"]["taken"] >= result["data"]["udp"]["bs"]["delivered"] >= 1


@pytest.mark.long
def test_a_ue_that_was_not_started_for_a_file_says_so(launch, tmp_path):
    (tmp_path / "a.bin").write_bytes(b"x")
    where = ("--control", free_port(), "--radio", f"emulator:127.0.0.1:{free_port()}")
    launch("bs", *where, "--send", "a.bin")
    ue = launch("ue", *where)
    assert "--receive FILE at the UE" in ue.communicate(timeout=200)[1]
    assert ue.returncode == 1


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        ("loopback --send a.bin", "both --send and --receive"),
        ("loopback --send none.bin --receive b.bin", "cannot send none.bin"),
        ("loopback --send a.bin --receive no/b.bin", "cannot write no/b.bin"),
        ("loopback --send a.bin --receive .", "not a file"),
        ("loopback --send a.bin --receive b.bin --json a.bin", "would overwrite"),
        ("loopback --send a.bin --receive b.bin --precoder mmse-receiver", "gets no data"),
        ("loopback --fec --set frame.downlink_symbols=1", "frame.downlink_symbols"),
        ("loopback --udp-in 70000 --udp-out 1", "--udp-in cannot be"),
        ("loopback --udp-in 5800 --udp-out localhost:5800", "the same"),
        ("loopback --udp-in 0.0.0.0:5800 --udp-out 5801", "--insecure"),
        ("loopback --record a.bin", "cannot make the folder a.bin"),
        ("loopback --view --view-port 70000", "--view-port"),
        ("ue --send a.bin", "files go down the link"),
    ],
)
def test_bad_flags_are_refused_before_anything_starts(tmp_path, monkeypatch, capsys, words, cause):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "a.bin").write_bytes(b"x")
    assert run(words.split()) == 2
    assert cause in capsys.readouterr().err
    assert names(tmp_path) == ["a.bin"]


@pytest.mark.long
def test_one_python_call_gives_the_typed_result():
    result = tr.run_link({"channel.profile": "awgn", "channel.snr": 7, "link.precoder": "none", "run.frames": 20})
    assert isinstance(result, tr.Result)
    assert (result.source, result.frames.delivered, result.diagnosis) == ("emulated", 20, None)
    # QPSK at 7 dB: Q(√5.01) = 1.26e-2.
    assert result.downlink.ber == pytest.approx(1.26e-2, rel=0.2)
    with pytest.raises(ValueError, match=r"Did you mean channel\.snr"):
        tr.run_link({"snr": 7})
