"""A shared 10 MHz, PPS or GPSDO is used and checked, or else refused."""

import pytest
from radios.driving import opened
from radios.test_channels import networked
from radios.test_doctor import doctor, failures

from transceiver.cli.main import run
from transceiver.support.errors import InputError, LinkError

EXTERNAL = {"radio__clock_source": "external", "radio__time_source": "external"}
GPSDO = {"radio__clock_source": "gpsdo", "radio__time_source": "gpsdo"}


@pytest.mark.parametrize(
    ("arguments", "values", "clock", "time"),
    [
        ("", {}, "internal", "internal"),
        ("", {"radio__clock_source": "external"}, "external", "internal"),
        ("", {"radio__clock_source": "internal", "radio__time_source": "external"}, "internal", "external"),
        ("", GPSDO, "gpsdo", "gpsdo"),
        (",type=x300", EXTERNAL, "external", "external"),
        (",clock_source=external", {}, "external", "internal"),
    ],
)
def test_a_usrp_takes_its_references_and_the_result_names_them(make_rig, arguments, values, clock, time):
    rig = make_rig("usrp")
    rig.radios["bs"] += arguments
    rig.boards["bs"].cabled |= {"gpsdo", "sky"}
    with opened(rig, **values) as radio:
        assert rig.boards["bs"].references == {"clock": clock, "time": time}
        assert radio.info.details["references"] == {
            kind: {"source": source, "locked": None if source == "internal" else True}
            for kind, source in (("clock", clock), ("time", time))
        }


def test_the_settings_reach_every_board_of_several(make_rig):
    with opened(networked(make_rig("usrp", antennas=4), ""), **EXTERNAL) as radio:
        assert radio.read(0, 10).shape == (4, 10)


@pytest.mark.parametrize(
    ("cabled", "values", "words"),
    [
        ({"PPS"}, EXTERNAL, "has not locked to its external 10 MHz in 0.3 s. Check the cable"),
        ({"10 MHz"}, EXTERNAL, "gets no pulse per second from its external source. Check the cable"),
        ({"10 MHz", "PPS"}, GPSDO, "cannot take gpsdo as its clock source .*no gpsdo detected"),
        ({"gpsdo"}, GPSDO, "GPSDO has no fix. Give its antenna a view of the sky"),
    ],
)
def test_a_reference_that_is_missing_is_named_before_the_gain_is_raised(make_rig, cabled, values, words):
    rig = make_rig("usrp")
    rig.boards["bs"].cabled = cabled
    with pytest.raises(LinkError, match=words):
        opened(rig, run__timeout=0.3, **values)
    assert (rig.boards["bs"].silent, max(rig.boards["bs"].tx.gains_seen)) == (True, 0)


@pytest.mark.parametrize("kind", ["pluto-soapy", "pluto-iio"])
@pytest.mark.parametrize("key", ["clock_source", "time_source"])
def test_a_pluto_has_only_its_own_crystal(make_rig, kind, key):
    rig = make_rig(kind)
    with pytest.raises(InputError, match=f"radio.{key} cannot be external"):
        opened(rig, **{f"radio__{key}": "external"})
    with opened(rig, **{f"radio__{key}": "internal"}) as radio:
        assert radio.info.details["references"]["clock"] == {"source": "internal", "locked": None}


def test_two_sources_for_one_clock_are_refused(make_rig):
    rig = make_rig("usrp")
    rig.radios["bs"] += ",clock_source=gpsdo"
    with pytest.raises(InputError, match=r"is external, but --radio has clock_source=gpsdo"):
        opened(rig, **EXTERNAL)


def test_the_emulator_refuses_and_says_what_stands_for_one(capsys):
    assert run(["loopback", "--set=radio.clock_source=external"]) == 2
    assert "frontend.ppm" in capsys.readouterr().err


def test_doctor_shows_the_lock_or_its_lack(make_rig, tmp_path, monkeypatch):
    monkeypatch.setattr("transceiver.runtime.doctor._STREAM_S", 0.02)
    monkeypatch.setattr("transceiver.runtime.doctor.Doctor._computing", lambda _: ())
    rig = make_rig("usrp")
    words = [*rig.flags("bs"), "--set=radio.clock_source=external"]
    status, checks = doctor(tmp_path, *words)
    assert (status, checks["references"]["finding"]) == (0, "clock external and locked, time internal")
    rig.boards["bs"].cabled.clear()
    status, checks = doctor(tmp_path, *words, "--set=run.timeout=0.3")
    assert (status, "Check the cable" in failures(checks)["radio"]) == (1, True)
