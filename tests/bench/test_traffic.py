import zlib
from contextlib import closing

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from transceiver.support.errors import InputError, LinkError
from transceiver.traffic.endpoint import Endpoint
from transceiver.traffic.packets import Kind, Packet, Packing
from transceiver.traffic.reed_solomon import ReedSolomon
from transceiver.traffic.transfer import FileReceiver, FileSender

seeds = st.integers(0, 2**32)


def spoil(words, counts, rng):
    words = words.copy()
    for word, count in zip(words, counts, strict=True):
        word[rng.choice(len(word), count, replace=False)] ^= rng.integers(1, 256, count, dtype=np.uint8)
    return words


@pytest.mark.long
def test_the_code_is_that_of_galois(rng):
    import galois

    # Compiling galois's decoder would take longer than running it.
    field = galois.GF(2**8, compile="python-calculate")
    theirs, ours = galois.ReedSolomon(255, 223, field=field), ReedSolomon(32)
    messages = rng.integers(256, size=(7, 168), dtype=np.uint8)
    words = ours.encode(messages)
    assert (words == np.array(theirs.encode(messages))).all()
    received = spoil(words, [0, 1, 2, 9, 16, 17, 40], rng)
    decoded, counts = ours.decode(received)
    expected, expected_counts = theirs.decode(received, errors=True)
    assert counts == list(expected_counts) == [0, 1, 2, 9, 16, -1, -1]
    assert (decoded == np.array(expected)).all()


@given(seeds, st.integers(1, 21), st.integers(1, 213))
def test_any_errors_within_the_bound_are_put_right(seed, most, size):
    rng, code = np.random.default_rng(seed), ReedSolomon(2 * most)
    messages = rng.integers(256, size=(most + 1, size), dtype=np.uint8)
    decoded, counts = code.decode(spoil(code.encode(messages), range(most + 1), rng))
    assert counts == list(range(most + 1))
    assert (decoded == messages).all()


@given(seeds, st.integers(300, 40_000), st.booleans())
def test_packets_survive_packing(seed, bits, fec):
    rng, packing = np.random.default_rng(seed), Packing("downlink", bits, fec)
    packets = [
        Packet(Kind.FILE, seed % 2**32, rng.bytes(rng.integers(packing.room + 1)))
        for _ in range(packing.packets_per_burst)
    ]
    sent = packing.pack(seed, packets)
    assert len(sent) == bits
    assert packing.unpack(seed, sent) == (packets, 0, 0)
    assert packing.unpack(seed + 1, sent).packets == []


def test_a_packet_is_laid_out_as_the_manual_says():
    packing = Packing("uplink", 512, False)
    plain = packing.pack(3, [Packet(Kind.FILE, 258, b"abc")]) ^ packing.scrambler(3)
    data = np.packbits(np.delete(plain, np.s_[::17])).tobytes()[:60]
    assert data[:9] == b"\x01\x00\x00\x01\x02\x03abc"
    assert int.from_bytes(data[-4:], "big") == zlib.crc32(data[:-4])


def test_the_known_bits_give_the_true_ber_whatever_the_payload(rng):
    packing, errors = Packing("downlink", 5120, True), 0
    for frame in range(200):
        sent = packing.pack(frame, [Packet(Kind.FILE, frame, bytes(packing.room))])
        assert abs(sent.mean() - 0.5) < 0.04
        errors += packing.unpack(frame, sent ^ (rng.random(5120) < 0.02)).errors
    assert errors / (200 * packing.known_bits) == pytest.approx(0.02, rel=0.1)


def test_interleaving_saves_a_run_of_errors_that_is_too_long_for_one_word():
    packing = Packing("downlink", 5120, True)
    sent = packing.pack(0, [])
    sent[1000 : 1000 + 8 * 40] ^= 1
    assert len(packing.unpack(0, sent).packets) == packing.packets_per_burst == 3


def test_a_burst_that_is_too_short_is_refused():
    with pytest.raises(InputError, match=r"frame\.uplink_symbols"):
        Packing("uplink", 128, False)


def file_ends(source, target):
    down, up = Packing("downlink", 5120, False), Packing("uplink", 300, False)
    bs, ue = Endpoint(down, up), Endpoint(up, down)
    bs.sender, ue.receiver = FileSender(source, down.room, up.room), FileReceiver(target, up.room)
    return bs, ue


@given(seeds, st.sampled_from([0, 1, 190, 191, 50_000]), st.sampled_from([0, 0.3, 0.7]), st.sampled_from([0, 0.9]))
def test_a_file_arrives_whole_through_any_losses(tmp_path_factory, seed, size, down_loss, up_loss):
    rng, folder = np.random.default_rng(seed), tmp_path_factory.mktemp("file")
    (folder / "a").write_bytes(data := rng.bytes(size))
    bs, ue = file_ends(folder / "a", folder / "b")
    with closing(bs), closing(ue):
        uplink, new = ue.fill(0), 0
        for frame in range(5000):
            downlink = bs.fill(frame)
            if rng.random() >= up_loss:
                bs.take(frame, uplink)
            uplink = ue.fill(frame + 1)
            if rng.random() >= down_loss:
                new += ue.take(frame, downlink)[-1]
            assert not (folder / "b").exists() or (folder / "b").read_bytes() == data
            if bs.sender.whole:
                break
    assert (folder / "b").read_bytes() == data
    assert new == bs.sender.counts().acknowledged == size
    assert sorted(path.name for path in folder.iterdir()) == ["a", "b"]
    if not down_loss and not up_loss:
        assert frame <= size // (3 * 190) + 3


def test_a_wrong_digest_or_an_early_end_leaves_the_old_file_alone(tmp_path):
    (tmp_path / "b").write_bytes(b"old")
    with closing(FileReceiver(tmp_path / "b", 16)) as receiver:
        receiver.take(Packet(Kind.FILE, 0, b"new"))
        with pytest.raises(LinkError, match="SHA-256"):
            receiver.take(Packet(Kind.FILE_END, 1, bytes(16)))
    assert [(path.name, path.read_bytes()) for path in tmp_path.iterdir()] == [("b", b"old")]
