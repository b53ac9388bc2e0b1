"""The parsers of real data, on input that no sender of ours would make."""

import hashlib
import zlib
from contextlib import closing, suppress

import numpy as np
import pytest
from hypothesis import example, given
from hypothesis import strategies as st

from transceiver.support.errors import LinkError
from transceiver.traffic.counts import Datagrams
from transceiver.traffic.endpoint import Endpoint
from transceiver.traffic.packets import Kind, Packet, Packing
from transceiver.traffic.ports import Datagram
from transceiver.traffic.reed_solomon import ReedSolomon
from transceiver.traffic.replayed_bridge import ReplayedBridge
from transceiver.traffic.segments import DatagramReceiver, DatagramSender
from transceiver.traffic.transfer import FileReceiver, FileSender

seeds = st.integers(0, 2**32)
sequences = st.integers(0, 4) | st.integers(0, 2**32 - 1)
packets = st.builds(Packet, st.integers(0, 15) | st.integers(0, 255), sequences, st.binary(max_size=16))
PARTS = [b"one", b"two", b"three"]
END = Packet(Kind.FILE_END, len(PARTS), hashlib.sha256(b"".join(PARTS)).digest()[:16])
GENUINE = [*(Packet(Kind.FILE, number, part) for number, part in enumerate(PARTS)), END]


@given(seeds, st.integers(1, 21), st.integers(1, 213))
def test_any_word_is_refused_or_decoded_to_a_code_word_within_the_bound(seed, most, size):
    rng, code = np.random.default_rng(seed), ReedSolomon(2 * most)
    # From a code word with a few errors to noise.
    noise = rng.integers(256, size=(40, size + 2 * most), dtype=np.uint8)
    received = noise * (rng.random(noise.shape) < np.geomspace(0.01, 1, 40)[:, None])
    messages, counts = code.decode(received)
    for word, message, nearest, count in zip(received, messages, code.encode(messages), counts, strict=True):
        if count < 0:
            assert (message == word[:size]).all()
            assert np.count_nonzero(word) > most
        else:
            assert np.count_nonzero(nearest != word) == count <= most


@given(seeds, st.integers(300, 20_000), st.booleans(), st.sampled_from([0.001, 0.01, 0.03, 0.5, 1]))
def test_wrong_bits_never_give_a_packet_that_was_not_sent(seed, bits, fec, ber):
    rng, packing = np.random.default_rng(seed), Packing("downlink", bits, fec)
    sent = [Packet(Kind.FILE, number, rng.bytes(packing.room)) for number in range(packing.packets_per_burst)]
    assert set(packing.unpack(0, packing.pack(0, sent) ^ (rng.random(bits) < ber)).packets) <= set(sent)


@pytest.mark.parametrize(("length", "taken"), [(50, 1), (51, 0), (255, 0)])
def test_a_length_beyond_the_packet_is_refused_despite_its_crc(length, taken):
    packing, body = Packing("uplink", 512, False), bytes([Kind.FILE, 0, 0, 0, 0, length]) + bytes(50)
    bits = packing.scrambler(0)
    bits[packing.places] ^= np.unpackbits(np.frombuffer(body + zlib.crc32(body).to_bytes(4), np.uint8))
    assert len(packing.unpack(0, bits).packets) == taken


@given(st.lists(st.sampled_from(GENUINE) | packets, max_size=30))
@example([*GENUINE, Packet(Kind.FILE, 4, b"more")])
@example([Packet(Kind.FILE, 4, b"more"), *GENUINE])
def test_any_packets_leave_the_right_file_or_the_old_one(tmp_path_factory, arriving):
    folder, packing = tmp_path_factory.mktemp("garbled"), Packing("downlink", 300, False)
    (folder / "b").write_bytes(b"old")
    with closing(Endpoint(packing, packing)) as ue, suppress(LinkError):
        ue.receiver, ue.bridge = FileReceiver(folder / "b", packing.room), ReplayedBridge(packing, packing, 0.01)
        for frame, packet in enumerate(arriving):
            ue.take(frame, packing.pack(frame, [packet]))
            assert len(packing.unpack(frame, ue.fill(frame)).packets) == 1
    assert [path.read_bytes() for path in folder.iterdir()] in ([b"old"], [b"".join(PARTS)])


@given(st.lists(st.tuples(sequences, st.binary(max_size=16)), max_size=20))
@example([(2**32 - 1, b"")])
def test_any_acknowledgements_keep_the_senders_counts_true(tmp_path_factory, acks):
    (path := tmp_path_factory.mktemp("acks") / "a").write_bytes(bytes(40))
    with closing(FileSender(path, 16, 16)) as sender:
        sent = set()
        for frame, (sequence, held) in enumerate(acks):
            sent |= {packet.sequence for packet in sender.packets(frame, 2)}
            before = sender.counts().acknowledged
            sender.take(frame, Packet(Kind.ACK, sequence, held))
            assert before <= sender.counts().acknowledged <= (before if sequence > len(sent) else 40)
            assert not sender.whole or (sent, sender.counts().acknowledged) == ({0, 1, 2, 3}, 40)


@given(st.lists(st.tuples(st.integers(0, 3), st.integers(0, 9) | sequences), max_size=30))
def test_a_datagram_is_only_ever_an_unbroken_run_of_packets(heads):
    receiver, datagrams = DatagramReceiver(16, lifetime=4), []
    for index, (flags, sequence) in enumerate(heads):
        segment = bytes([flags, 3, 0, 0, index] if flags & 1 else [flags, 1, index])
        datagrams += receiver.take(index, [Packet(Kind.SEGMENTS, sequence, segment)])
    for datagram in datagrams:
        flags, numbers = zip(*(heads[index] for index in datagram.data), strict=True)
        assert [each & 1 for each in flags] == [1] + [0] * (len(flags) - 1)
        assert [each & 2 for each in flags] == [0] * (len(flags) - 1) + [2]
        assert all(step == 1 for step in np.diff(numbers) % 2**32)


@given(st.lists(st.binary(max_size=16) | st.lists(st.integers(0, 4), max_size=16).map(bytes), max_size=10))
def test_a_good_datagram_gets_through_after_any_segments(payloads):
    arriving = [Packet(Kind.SEGMENTS, *each) for each in enumerate([*payloads, b"\x03\x04\x02\x05ok"])]
    assert list(DatagramReceiver(16, lifetime=4).take(0, arriving))[-1] == Datagram(258, True, b"ok")


@given(st.lists(st.tuples(sequences, st.binary(max_size=16)), max_size=20))
def test_no_acknowledgement_makes_more_datagrams_expire_than_were_sent(acks):
    waiting, counts = [Datagram(0, False, bytes(size)) for size in (0, 40, 3, 3, 70)], Datagrams()
    sender = DatagramSender(lambda: waiting.pop() if waiting else None, 16, 16, 3, counts)
    for frame, (sequence, held) in enumerate(acks):
        sender.packets(frame, 2)
        sender.take(frame, Packet(Kind.SEGMENTS_ACK, sequence, held))
    sender.give_up()
    assert 0 <= counts.expired <= 5 - len(waiting)


def test_a_datagram_that_never_ends_is_given_up():
    flags = [1, *[0] * 1000, 2]
    arriving = [Packet(Kind.SEGMENTS, number, bytes([each, 200]) + bytes(200)) for number, each in enumerate(flags)]
    assert not list(DatagramReceiver(16, lifetime=4).take(0, arriving))
