"""Nothing radiates unless the local user asked for it, and then no louder and nowhere else."""

import numpy as np
import pytest
from helpers import afdm, settings
from hypothesis import given
from hypothesis import strategies as st
from radios.driving import link, opened
from radios.virtual.board import TX_GAIN
from radios.virtual.rig import KINDS

from transceiver.cli.main import run
from transceiver.radio.safety import Permit
from transceiver.runtime.radios import radio_warnings
from transceiver.settings.load import load_settings
from transceiver.support.addresses import radio_address
from transceiver.support.errors import InputError

# Nothing opens it: each test that names it stops at the settings.
NOWHERE = "usrp:driver=afdm_virtual,addr=1"


@pytest.mark.parametrize("command", ["bs", "ue", "calibrate"])
@pytest.mark.parametrize(
    ("flags", "words"),
    [
        ([], "give --transmit"),
        (["--frequency", "2.45GHz"], "give --transmit"),
        (["--transmit"], "Add --frequency"),
        (["--transmit", "--preset", "usrp"], "Add --frequency"),
    ],
)
def test_hardware_needs_transmit_and_a_frequency(capsys, monkeypatch, tmp_path, command, flags, words):
    monkeypatch.chdir(tmp_path)
    assert run([command, "--radio", NOWHERE, "--control", "127.0.0.1:0", *flags]) == 2
    assert words in capsys.readouterr().err


def test_a_file_can_give_the_frequency_but_never_the_consent(tmp_path):
    path = tmp_path / "lab.toml"
    path.write_text(
        f'[radio]\ndevice = "{NOWHERE}"\ntransmit = true\nfrequency = "915 MHz"\n[control]\ninsecure = true'
    )
    loaded = load_settings(config=path)
    assert (loaded.radio.transmit, loaded.control.insecure) == (False, False)
    assert load_settings(config=path, values={"radio.transmit": True}).radio.frequency == 915e6


def test_the_papers_frequency_is_not_chosen_by_saving_the_settings(tmp_path):
    assert afdm(tmp_path, "config", "--radio", NOWHERE).status == 0
    with pytest.raises(InputError, match="Add --frequency"):
        load_settings(config=tmp_path / "result.json", values={"radio.transmit": True})


@pytest.mark.parametrize("kind", KINDS)
def test_a_radio_starts_at_its_lowest_gain_and_stays_within_what_was_allowed(make_rig, kind):
    rig = make_rig(kind)
    with opened(rig, radio__tx_gain="auto") as radio, pytest.raises(InputError, match="above the 0 dB"):
        radio.set_gains(1, 30)
    assert max(rig.boards["bs"].tx.gains_seen) == 0
    with opened(rig, radio__transmit=False) as radio, pytest.raises(InputError, match="may not transmit"):
        radio.write(radio.earliest(), np.ones(100, np.complex64))
    assert (max(rig.boards["bs"].tx.gains_seen), rig.boards["bs"].sent) == (0, 0)


@pytest.mark.parametrize(("kind", "most"), [("usrp", 64.75), ("pluto-soapy", 77), ("pluto-iio", 77)])
def test_a_gain_that_would_harm_the_receiver_is_refused(make_rig, kind, most):
    rig = make_rig(kind)
    with pytest.raises(InputError, match=r"could put -14.0 dBm .* by 1 dB"):
        opened(rig, radio__attenuation=10, radio__tx_gain=most + 1)
    assert max(rig.boards["bs"].tx.gains_seen) == 0
    with opened(rig, radio__attenuation=10, radio__tx_gain=most) as radio:
        assert radio.info.tx_gain == most


@given(st.integers(0, 89), st.integers(0, 60), st.integers(-10, 40), st.integers(1, 8))
def test_the_limit_is_minus_15_dbm(gain, attenuation, full_power, antennas):
    try:
        Permit(attenuation, full_power).check("other", gain, 89, antennas)
        allowed = True
    except InputError:
        allowed = False
    assert allowed == (antennas * 10 ** ((full_power + gain - 89 - attenuation) / 20) <= 10 ** (-15 / 20))


@pytest.mark.parametrize(
    ("frequency", "warned"),
    [
        ("2.4GHz", True),
        ("2400.7MHz", True),  # The signal is inside, and the oscillator is not.
        ("2401MHz", False),
        ("2499.5MHz", True),
        ("4GHz", True),
        ("915MHz", False),
        ("5.8GHz", False),
    ],
)
def test_leaving_the_ism_bands_is_warned_of(frequency, warned):
    assert bool(radio_warnings(settings(radio__device=NOWHERE, radio__frequency=frequency))) == warned
    assert not radio_warnings(settings(radio__frequency=frequency))


@pytest.mark.parametrize(
    ("asked", "words"),
    [
        ({"radio__frequency": "2.46GHz"}, "was allowed 2449.136 to 2450.648 MHz"),
        ({"waveform__subcarriers": 128}, "was allowed 2449.136 to 2450.648 MHz"),
        ({"radio__oversampling": 8}, "was allowed 2449.136 to 2450.648 MHz"),
        ({"radio__backoff": 6}, "less back-off"),
    ],
)
def test_a_bs_cannot_move_widen_or_raise_the_ue(make_rig, asked, words):
    rig = make_rig("usrp")
    _, ours, theirs = link(rig, **asked)
    assert words in theirs.diagnosis.message
    assert words in ours.diagnosis.message
    assert (rig.boards["ue"].tx.gains_seen, rig.boards["bs"].sent) == ([], 0)


def test_the_bs_settings_do_not_set_the_ue_gain(make_rig):
    rig = make_rig("usrp")
    _, result, _ = link(rig, {"radio__tx_gain": TX_GAIN - 3}, run__frames=1, radio__tx_gain=TX_GAIN + 3)
    assert max(rig.boards["ue"].tx.gains_seen) == result.radios["ue"].tx_gain == TX_GAIN - 3


@pytest.mark.parametrize(
    ("device", "backend", "arguments"),
    [
        ("usrp:serial=31AB", "soapy", {"driver": "uhd", "serial": "31AB"}),
        (" USRP: type=x300, addr = 10.0.0.2,", "soapy", {"driver": "uhd", "type": "x300", "addr": "10.0.0.2"}),
        ("usrp:addr0=10.0.0.2,addr1=10.0.1.2", "soapy", {"driver": "uhd", "addr0": "10.0.0.2", "addr1": "10.0.1.2"}),
        ("pluto:usb:1.4.5", "pyadi", {"uri": "usb:1.4.5"}),
        ("pluto:serial=1044", "pyadi", {"serial": "1044"}),
        ("soapy:driver=plutosdr,uri=ip:10.0.0.3", "soapy", {"driver": "plutosdr", "uri": "ip:10.0.0.3"}),
        ("soapy:driver=plutosdr,hostname=afdm-ue", "soapy", {"driver": "plutosdr", "uri": "ip:afdm-ue"}),
    ],
)
def test_radio_addresses(device, backend, arguments):
    assert radio_address(device) == (backend, arguments)


@pytest.mark.parametrize(
    "device",
    [
        "usrp",
        "usrp:type=b200",
        "usrp:serial=",
        "usrp:addr1=10.0.0.2",
        "usrp:addr0=10.0.0.2,addr2=10.0.1.2",
        "pluto",
        "pluto:ip:",
        "soapy:serial=1",
        "soapy:driver=plutosdr,serial=1",
        "soapy:driver=plutosdr,uri=ip:",
        "soapy:driver=plutosdr,uri=usb:",
        "soapy:driver=plutosdr,uri=ip:10.0.0.3,hostname=10.0.0.4",
        "x",
    ],
)
def test_a_radio_that_is_not_named_is_never_searched_for(device):
    with pytest.raises(InputError, match=r"Write (emulator|addr0)|Add (serial|uri)="):
        radio_address(device)


@given(st.sampled_from(["usrp:", "pluto:", "soapy:", "emulator:", ""]), st.text("ipusbderval=:,. 1"))
def test_any_address_is_read_or_refused(kind, rest):
    try:
        backend, arguments = radio_address(kind + rest)
    except InputError as error:
        assert "Write" in str(error) or "Add" in str(error)  # noqa: PT017
    else:
        assert backend in ("emulator", "soapy", "pyadi")
        assert all(arguments.values())
