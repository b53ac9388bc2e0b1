"""Settings and channel files read the same in every encoding that editors and spreadsheets save."""

import random

import pytest
from hypothesis import assume, given, settings
from hypothesis import strategies as st

from transceiver.support.errors import InputError
from transceiver.support.files import read_text

# Each with the BOM that it starts with, if any.
FORMS = [*((name, bom) for name in ("utf-8", "utf-16-le", "utf-16-be") for bom in ("", "\ufeff")), ("cp1252", "")]
COMMENTS = [
    "# Büro, 25 °C",
    "# ±3 dB – “ok”",
    "# 走廊测量",
    "# Измерение",
    "# قياس",
    "# " + "-" * 40,
    "# coding: latin-1",
]
SETTINGS = [
    *("[channel]", "snr = 5", "snr = −5", "snr\xa0= 3", "speed = “36 km/h”", 'lead = "400 µs"', 'phase_noise = "2°"'),
    *('profile = "données/été.csv"', "profile = 'C:\\測定\\a.csv'", '{"format": 1}'),
]
ROWS = ["0,0,700", "2100;-3,5;", "4200,−9,", "1\xa0200;-3", "0\t0", '"1","2"']
FILES = st.one_of(
    st.lists(st.sampled_from(SETTINGS + COMMENTS), min_size=1, max_size=40),
    st.builds(
        lambda title, rows, repeats: [*title, "delay_ns,power_db", *rows * repeats],
        st.lists(st.sampled_from(["Büro", "Коридор", "走廊", "", ",,", *COMMENTS]), max_size=2),
        st.lists(st.sampled_from(ROWS), max_size=5),
        st.sampled_from([1, 50]),
    ),
)


@pytest.fixture(scope="module")
def read(tmp_path_factory):
    path = tmp_path_factory.mktemp("text") / "lab.txt"

    def write_and_read(data):
        path.write_bytes(data)
        return read_text(path)

    return write_and_read


@pytest.mark.long
@pytest.mark.parametrize(("encoding", "bom"), FORMS)
@settings(derandomize=True, deadline=None, max_examples=150)
@given(FILES, st.sampled_from(["\n", "\r\n", "\r"]), st.sampled_from(["", "\n"]), st.sampled_from(["", "\x1a"]))
def test_a_file_reads_as_it_was_typed(read, encoding, bom, lines, newline, last, ctrl_z):
    text = ("\n".join(lines) + last).encode(encoding, "replace").decode(encoding)
    # Without a BOM, a few characters with old Mac line endings can be too little to tell the byte order from.
    assume(bom or "16" not in encoding or newline != "\r" or len(text) > 32)
    assert read((bom + text.replace("\n", newline) + ctrl_z).encode(encoding)) == text


@pytest.mark.parametrize(("encoding", "bom"), FORMS)
@pytest.mark.parametrize("text", ["", "\n", "a=1", "é=1", "snr\xa0= 3\n"])
def test_a_very_short_file_reads_as_it_was_typed(read, encoding, bom, text):
    assert read((bom + text).encode(encoding)) == text


@pytest.mark.parametrize(
    ("comment", "encoding"), [("測定、テスト", "shift_jis"), ("走廊测量", "gbk"), ("Měření ť", "cp1250")]
)
def test_a_comment_in_another_code_page_does_not_spoil_the_settings(read, comment, encoding):
    assert read(f"# {comment}\n[channel]\nsnr = 5\n".encode(encoding)).endswith("\n[channel]\nsnr = 5\n")


@pytest.mark.parametrize("data", [bytes(1000), random.Random(1).randbytes(5000)], ids=["zeros", "noise"])
def test_what_is_not_text_is_refused(read, data):
    with pytest.raises(InputError, match=r"lab\.txt is not a text file"):
        read(data)
