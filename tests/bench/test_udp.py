"""The UDP bridge between real sockets. Most tests stand in for the air with one that loses whole bursts."""

import re
import shutil
import socket
import subprocess
import time
from collections import defaultdict
from contextlib import ExitStack, closing, suppress

import numpy as np
import pytest
from helpers import settings
from hypothesis import given
from hypothesis import settings as examples
from hypothesis import strategies as st

from transceiver.runtime.options import Traffic
from transceiver.runtime.simulation import Simulation
from transceiver.runtime.traffic import open_payload, udp_notes
from transceiver.settings.phy_config import phy_config
from transceiver.traffic.bridge import Bridge
from transceiver.traffic.counts import Data, Datagrams, Packets
from transceiver.traffic.endpoint import Endpoint
from transceiver.traffic.packets import Packing
from transceiver.traffic.ports import MAX_SENDERS, Datagram
from transceiver.traffic.segments import DatagramReceiver, DatagramSender
from transceiver.traffic.transfer import FileReceiver, FileSender

HOST = "127.0.0.1"
# So a datagram waits for 80 frames at most, and a packet is tried for 40.
FRAME_S, WAIT, LIFETIME = 0.025, 80, 40


def udp_socket(stack):
    end = stack.enter_context(socket.socket(type=socket.SOCK_DGRAM))
    end.bind((HOST, 0))
    end.setblocking(False)
    return end


def free_address():
    with ExitStack() as stack:
        return udp_socket(stack).getsockname()


def unread(end):
    """Each datagram that has come, with its source."""
    found = []
    with suppress(BlockingIOError):
        while True:
            found.append(end.recvfrom(65_535))
    return found


class LossyLink(ExitStack):
    """A BS and a UE, each with an entry and a server. `heard` has a server's datagrams, with source and frame."""

    def __init__(self, loss=0.0, uplink_bits=2048, seed=0, ue_server=None):
        super().__init__()
        self.loss, self.frame, self._rng = loss, 0, np.random.default_rng(seed)
        self._packings = Packing("downlink", 5120, False), Packing("uplink", uplink_bits, False)
        self.servers = {end: udp_socket(self) for end in ("bs", "ue")}
        self.entries, self.heard = {}, {"bs": [], "ue": []}
        self.bs, self.ue = self.new_end("bs"), self.new_end("ue", ue_server)
        self._uplink = self.ue.fill(0)

    def new_end(self, name, server=None):
        packings = self._packings if name == "bs" else self._packings[::-1]
        end, self.entries[name] = self.enter_context(closing(Endpoint(*packings))), free_address()
        end.bridge = Bridge(self.entries[name], server or self.servers[name].getsockname(), *packings, FRAME_S)
        return end

    def run(self, frames=1):
        """In the order of the real ends, where the UE writes its uplink a frame ahead."""
        for frame in range(self.frame, self.frame + frames):
            downlink = self.bs.fill(frame)
            if self._rng.random() >= self.loss:
                self.bs.take(frame, self._uplink)
            self._uplink = self.ue.fill(frame + 1)
            if self._rng.random() >= self.loss:
                self.ue.take(frame, downlink)
            for end, server in self.servers.items():
                self.heard[end] += [(data, source, frame) for data, source in unread(server)]
        self.frame += frames

    def data(self, end):
        return [data for data, _, _ in self.heard[end]]

    def streams(self, end):
        """What the server has heard from each source."""
        by_source = defaultdict(list)
        for data, source, _ in self.heard[end]:
            by_source[source].append(data)
        return by_source


@examples(max_examples=12)
@given(st.integers(0, 2**32), st.sampled_from([0, 0.3]), st.sampled_from([1000, 2048]))
def test_each_senders_datagrams_arrive_once_and_in_order_both_ways_and_replies_find_it(seed, loss, uplink_bits):
    rng = np.random.default_rng(seed)
    with LossyLink(loss, uplink_bits, seed) as link:
        sent = {}
        for near, far, sizes in (("bs", "ue", [0, 1, 186, 187, 400, 1470]), ("ue", "bs", [0, 1, 106, 107])):
            for name in (b"one", b"two", b"three"):
                sent[far, client := udp_socket(link)] = [name, *map(rng.bytes, rng.choice(sizes, 3))]
                for data in sent[far, client]:
                    client.sendto(data, link.entries[near])
        link.run(120)
        for end, server in link.servers.items():
            assert sorted(link.streams(end).values()) == sorted(own for (far, _), own in sent.items() if far == end)
            for source, datagrams in link.streams(end).items():
                server.sendto(b"to " + datagrams[0], source)
        link.run(LIFETIME)
        for (far, client), datagrams in sent.items():
            assert unread(client) == [(b"to " + datagrams[0], link.entries["bs" if far == "ue" else "ue"])]
        for counts in (link.bs.bridge.counts, link.ue.bridge.counts):
            assert counts == Datagrams(15, delivered=15, senders=3, retransmitted=counts.retransmitted)
            assert loss or not counts.retransmitted


def test_the_largest_datagram_crosses_although_it_takes_longer_than_both_limits(rng):
    with LossyLink(0.3) as link:
        udp_socket(link).sendto(data := rng.bytes(65_507), link.entries["bs"])
        link.run(220)
        assert link.data("ue") == [data]
        assert link.heard["ue"][0][-1] > WAIT + LIFETIME


def test_short_datagrams_share_packets():
    with LossyLink() as link:
        client = udp_socket(link)
        for number in range(100):
            client.sendto(bytes([number]) * 16, link.entries["bs"])
        # With their headers they are 2000 bytes, and a frame has 570.
        link.run(4)
        assert len(link.data("ue")) == 100


@pytest.mark.parametrize("loss", [0, 0.4, 0.93])
def test_under_overload_the_delay_is_bounded_and_every_loss_is_counted(loss):
    with LossyLink(loss) as link:
        client = udp_socket(link)
        for frame in range(250):
            for part in range(3):
                client.sendto(bytes([frame, part]) * 150, link.entries["bs"])
            link.run()
        link.run(WAIT + 2 * LIFETIME)
        arrived, counts = link.data("ue"), link.bs.bridge.counts
        assert arrived == sorted(set(arrived))
        assert all(data == data[:2] * 150 for data in arrived)
        # What is ready leaves with the next burst that is received.
        assert max(frame - data[0] for data, _, frame in link.heard["ue"]) <= WAIT + 2 * LIFETIME + 3 / (1 - loss)
        assert (counts.taken, link.ue.bridge.counts.delivered) == (750, len(arrived))
        # One whose acknowledgements were all lost has expired, and has arrived too.
        assert 0 < counts.dropped <= 750 - len(arrived) <= counts.dropped + counts.expired
        assert bool(counts.expired) == (loss > 0.9)
        if loss < 0.9:
            assert 300 * len(arrived) > 0.85 * (1 - loss) * 570 * (250 + WAIT)


def test_a_lost_packet_holds_up_the_next_only_for_its_lifetime():
    waiting, counts = [Datagram(0, False, letter * 14) for letter in (b"c", b"b", b"a")], Datagrams()
    sender = DatagramSender(lambda: waiting.pop() if waiting else None, 18, 16, 10, counts)
    receiver, arrived = DatagramReceiver(16, 10), {}
    for frame in range(30):
        packets = [packet for packet in sender.packets(frame, 3) if b"b" not in packet.payload]
        arrived |= {datagram.data[:1]: frame for datagram in receiver.take(frame, packets)}
        if ack := receiver.ack():
            sender.take(frame + 2, ack)
    assert arrived == {b"a": 0, b"c": 10}
    assert counts == Datagrams(expired=1, retransmitted=9)
    assert receiver.ack() is None


def test_packet_numbers_may_wrap(rng):
    sent = [Datagram(7, False, rng.bytes(50)) for _ in range(20)]
    waiting, arrived, counts = sent[::-1], [], Datagrams()
    sender = DatagramSender(lambda: waiting.pop() if waiting else None, 18, 16, 30, counts)
    receiver = DatagramReceiver(16, 30)
    sender._window.next = receiver._window.next = 2**32 - 30
    for frame in range(100):
        packets = [packet for packet in sender.packets(frame, 3) if rng.random() > 0.3]
        assert all(packet.sequence < 2**32 for packet in packets)
        arrived += receiver.take(frame, packets)
        if ack := receiver.ack():
            sender.take(frame + 2, ack)
    assert (arrived, counts.expired) == (sent, 0)


def test_a_flood_costs_another_sender_nothing():
    """As at the end of iperf's test, where a stream repeats its last datagram every 10 ms."""
    with LossyLink(0.2) as link:
        flood, modest = udp_socket(link), udp_socket(link)
        for frame in range(150):
            flood.sendto(bytes(8192), link.entries["bs"])
            modest.sendto(bytes([frame]) * 100, link.entries["bs"])
            link.run()
        link.run(LIFETIME)
        delays = [frame - data[0] for data, _, frame in link.heard["ue"] if len(data) == 100]
        assert len(delays) == 150
        # One of the long datagrams takes 18 frames.
        assert max(delays) < 40
        assert link.bs.bridge.counts.dropped > 120


def test_a_sender_beyond_the_limit_takes_the_place_of_the_one_that_was_silent_longest():
    with LossyLink() as link:
        clients = [udp_socket(link) for _ in range(MAX_SENDERS + 1)]
        for number in [*range(MAX_SENDERS), 0]:
            clients[number].sendto(bytes([number]), link.entries["bs"])
        link.run(10)
        # New senders begin a frame apart, but no datagram is held back for over 8 frames.
        assert [frame for _, _, frame in link.heard["ue"]] == [*range(8), *[8] * 25]
        sources = {datagrams[0][0]: source for source, datagrams in link.streams("ue").items()}
        # This reply is on its way when its sender loses its place.
        link.servers["ue"].sendto(b"late", sources[1])
        clients[-1].sendto(b"new", link.entries["bs"])
        link.run(3)
        assert len(link.streams("ue")) == MAX_SENDERS + 1
        for source, datagrams in link.streams("ue").items():
            link.servers["ue"].sendto(datagrams[0], source)
        link.run(5)
        replies = [[data for data, _ in unread(client)] for client in clients]
        assert replies == [[b"\0"], [], *([bytes([number])] for number in range(2, MAX_SENDERS)), [b"new"]]
        counts = link.bs.bridge.counts
        assert (counts.senders, counts.displaced, counts.undeliverable) == (MAX_SENDERS + 1, 1, 1)


def test_a_new_ue_starts_afresh_and_what_was_meant_for_the_last_is_counted():
    with LossyLink() as link:
        client = udp_socket(link)
        for end in ("bs", "ue"):
            client.sendto(b"first" * 100, link.entries[end])
        link.run(5)
        link.loss = 1
        for _ in range(3):
            client.sendto(bytes(1000), link.entries["bs"])
        link.run()
        link.bs.restart()
        link.ue = link.new_end("ue")
        link.run()
        link.loss = 0
        for end in ("bs", "ue"):
            client.sendto(b"second", link.entries[end])
        link.run(2)
        for end in ("bs", "ue"):
            assert list(link.streams(end).values()) == [[b"first" * 100], [b"second"]]
        assert (link.bs.bridge.counts.expired, link.bs.bridge.counts.dropped) == (1, 2)


def test_a_file_and_datagrams_both_ways_share_an_uplink_of_one_packet(tmp_path, rng):
    (tmp_path / "a").write_bytes(data := rng.bytes(20_000))
    with LossyLink(0.2, uplink_bits=1000) as link:
        down, up = link.bs.outgoing.room, link.ue.outgoing.room
        link.bs.sender, link.ue.receiver = FileSender(tmp_path / "a", down, up), FileReceiver(tmp_path / "b", up)
        client = udp_socket(link)
        for frame in range(150):
            client.sendto(bytes([frame]) * 100, link.entries["bs"])
            client.sendto(bytes([frame]) * 200, link.entries["ue"])
            link.run()
        link.run(LIFETIME)
        assert link.bs.sender.whole
        assert (tmp_path / "b").read_bytes() == data
        assert [each[0] for each in link.data("ue")] == list(range(150))
        assert len(link.data("bs")) > 30
        assert link.bs.bridge.counts.expired == link.ue.bridge.counts.expired == 0


def test_datagrams_that_no_server_takes_are_counted():
    with LossyLink() as link:
        link.servers.pop("ue").close()
        for _ in range(3):
            udp_socket(link).sendto(b"anyone?", link.entries["bs"])
        link.run(4)
        assert link.ue.bridge.counts == Datagrams(undeliverable=3)


@pytest.mark.parametrize(("expired", "fec", "advice"), [(2, False, None), (3, False, "--fec"), (3, True, "SNR, or")])
def test_a_warning_says_what_to_do_once_over_1_percent_have_expired(expired, fec, advice):
    packets = Packets(0, 0, None, 0, 0)
    udp = {"bs": Datagrams(taken=900, dropped=700, expired=expired), "ue": Datagrams()}
    notes = udp_notes(Data(packets, packets, udp=udp), settings(link__fec=fec))
    assert [advice in note and "3 of 200" in note for note in notes] == [True] * bool(advice)


def test_an_end_without_a_server_gives_datagrams_to_its_latest_sender():
    packing, entries = Packing("downlink", 2048, False), [free_address() for _ in range(2)]
    with ExitStack() as stack:
        ends = [stack.enter_context(closing(Bridge(entry, None, packing, packing, FRAME_S))) for entry in entries]
        clients = [udp_socket(stack) for _ in range(3)]
        for client, entry in zip(clients, [entries[0], *entries[1:] * 2], strict=True):
            client.sendto(b"hello", entry)
        for far, packets in zip(ends[::-1], [end.packets(0, 2) for end in ends], strict=True):
            far.take(0, packets)
        assert [len(unread(client)) for client in clients] == [2, 0, 1]


@pytest.mark.parametrize(
    "values",
    [
        {"run__frames": 100},
        {"run__frames": 50, "frame__cycle": "1ms", "channel__profile": "awgn", "channel__snr": 11.8},
    ],
    ids=["long frame", "cycles"],
)
def test_8_kb_datagrams_of_two_senders_cross_an_emulated_link_that_loses_packets(values, rng):
    chosen = settings(**values)
    with ExitStack() as stack:
        server, clients, entry = udp_socket(stack), [udp_socket(stack), udp_socket(stack)], free_address()
        bs, ue = (
            open_payload(stack, chosen, phy_config(chosen), end, "packets", traffic)
            for end, traffic in (("bs", Traffic(udp_in=entry)), ("ue", Traffic(udp_out=server.getsockname())))
        )
        link = Simulation(chosen, payload=bs)
        link.ue.payload, sent = ue, [rng.bytes(8192) for _ in range(4)]
        for number, data in enumerate(sent):
            clients[number % 2].sendto(data, entry)
        link.run()
        heard, sources = zip(*unread(server), strict=True)
    assert list(heard) == sent
    assert sources[0] == sources[2] != sources[1] == sources[3]
    assert bs.datagrams.retransmitted > 0


@pytest.mark.long
@pytest.mark.skipif(not shutil.which("iperf"), reason="it needs iperf 2")
def test_iperf_sees_two_streams_of_8_kb_datagrams_and_each_gets_its_report():
    _, port = free_address()
    with LossyLink(0.2, ue_server=(HOST, port)) as link:

        def iperf(*words):
            process = link.enter_context(subprocess.Popen(["iperf", "-u", *words], stdout=subprocess.PIPE, text=True))
            link.callback(process.kill)
            return process

        server = iperf("-s", "-B", HOST, "-p", str(port), "-l", "8192")
        while "buffer size" not in server.stdout.readline():
            assert server.poll() is None
        client = iperf("-c", HOST, "-p", str(link.entries["bs"][1]), "-P", "2", "-l", "8192", "-b", "130k", "-t", "1.5")
        while client.poll() is None:
            link.run()
            time.sleep(0.002)
        reports = re.findall(r"(\d+)/ *(\d+) \(", text := client.stdout.read())
    # On a busy host the server itself may miss the first datagram of its second stream.
    assert [int(lost) <= 1 < 3 < int(total) for lost, total in reports] == [True] * 2, text
