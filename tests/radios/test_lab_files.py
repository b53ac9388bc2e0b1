"""The files that a lab applies: firmware_cfg/, and the rig files of hil_tests/."""

import configparser
import ipaddress
import os
import re
import runpy
import subprocess
import sys
import tomllib

import pytest
from helpers import settings
from radios.driving import link, opened
from radios.virtual.rig import ROOT

from transceiver.runtime.radios import radio_warnings
from transceiver.runtime.resolve import resolve
from transceiver.runtime.simulation import Simulation, correction_for
from transceiver.settings.load import load_settings
from transceiver.settings.phy_config import phy_config
from transceiver.support.addresses import radio_address
from transceiver.support.errors import InputError

FOLDER = ROOT / "firmware_cfg"
read_rig = runpy.run_path(str(ROOT / "hil_tests" / "rig_file.py"))["read_rig"]


@pytest.mark.parametrize("radio", ["usrp", "pluto"])
@pytest.mark.parametrize("cabling", ["cable", "air"])
def test_a_settings_file_fits_its_radio_and_allows_nothing(radio, cabling):
    path = FOLDER / "settings" / f"{radio}-{cabling}.toml"
    loaded = resolve(load_settings(config=path))
    assert (loaded.radio.transmit, loaded.radio.tx_gain) == (False, None)
    assert (loaded.radio.attenuation is not None) == (cabling == "cable")
    assert loaded.link.lead == settings(radio).link.lead
    with pytest.raises(InputError, match="Add --frequency"):
        load_settings(config=path, values={"radio.device": "usrp:serial=0", "radio.transmit": True})
    # Two crystals of ±25 ppm.
    config = phy_config(load_settings(config=path, values={"radio.frequency": "2.45GHz"}))
    assert config.max_offset * config.rate_hz * config.oversampling > 50e-6 * 2.45e9


@pytest.mark.long
def test_the_file_for_a_wide_band_gives_a_link_through_a_rising_amplifier():
    values = {"channel.frontend": "usrp", "channel.profile": "eva", "channel.speed": "1km/h", "run.frames": 30}
    wide = resolve(load_settings(config=FOLDER / "settings" / "usrp-wide.toml", values=values))
    assert phy_config(wide).rate_hz == pytest.approx(5.76e6)
    result = Simulation(wide, correction_for(wide)).run()
    assert (result.frames.delivered, result.diagnosis) == (30, None)
    assert result.downlink.ber < 1e-2


@pytest.mark.long
@pytest.mark.parametrize(("kind", "name"), [("usrp", "usrp-air"), ("pluto-iio", "pluto-air")])
def test_the_files_for_the_air_bring_a_link_up(make_rig, kind, name):
    rig = make_rig(kind)
    rig.config = FOLDER / "settings" / f"{name}.toml"
    _, result, _ = link(rig, run__frames=2)
    assert (result.frames.delivered, result.notes) == (2, [])


def test_the_plutos_are_on_separate_subnets_and_the_rig_file_names_them():
    rig, networks = read_rig(ROOT / "hil_tests" / "rigs" / "pluto-cable.toml"), []
    for role in ("bs", "ue"):
        config = configparser.ConfigParser()
        config.read(FOLDER / "pluto" / role / "config.txt")
        net = config["NETWORK"]
        networks.append(ipaddress.ip_interface(f"{net['ipaddr']}/{net['netmask']}").network)
        assert ipaddress.ip_address(net["ipaddr_host"]) in networks[-1]
        assert net["ipaddr_host"] != net["ipaddr"]
        assert rig.ends[role].radio == f"pluto:ip:{net['ipaddr']}"
        assert config["ACTIONS"]["dfu"] == "0"
    assert not networks[0].overlaps(networks[1])


@pytest.mark.parametrize("model", ["b200", "x300", "n200"])
def test_each_usrp_reaches_the_rate_that_goes_with_it(make_rig, model):
    entry, rig = tomllib.loads((FOLDER / "usrp" / "devices.toml").read_text())[model], make_rig("usrp")
    arguments = radio_address(entry["radio"]).arguments
    assert arguments["driver"] == "uhd"
    if model != "b200":
        rig.radios["bs"] += f",master_clock_rate={arguments.get('master_clock_rate', 100e6)}"
    with opened(rig, waveform__spacing=entry["spacing"]) as radio:
        decimation = rig.modules["bs"].master_clock() / radio.info.details["rx"]["sample_rate"]
    assert decimation % 4 == 0, "UHD's half-band filters need it"


def test_the_host_files_are_well_formed():
    def lines(name):
        return [line for line in (FOLDER / name).read_text().splitlines() if line and not line.startswith("#")]

    rules = [
        dict(re.fullmatch(r'([\w{}]+)==?"(.+)"', part).groups() for part in line.split(", "))
        for line in lines("udev/53-afdm-radios.rules")
    ]
    assert {("0456", "b673"), ("2500", "0020")} <= {
        (rule["ATTRS{idVendor}"], rule["ATTRS{idProduct}"]) for rule in rules
    }
    assert {(rule["MODE"], rule["GROUP"]) for rule in rules} == {("0660", "plugdev")}
    assert all(re.fullmatch(r"net\.core\.[rw]mem_max = \d+", line) for line in lines("usrp/60-afdm-usrp.conf"))
    assert [line.split()[1:3] for line in lines("usrp/afdm-limits.conf")] == [["-", "rtprio"]]


# As OpenSSH's client does, it remembers the first key that it meets, and refuses another. Each boot makes a new one.
SSH = """known={folder}/known_hosts strict=ask
while [ "$1" = -o ]; do
    case $2 in UserKnownHostsFile=*) known=${{2#*=}};; StrictHostKeyChecking=*) strict=${{2#*=}};; esac
    shift 2
done
key=key
while read -r line; do [ "$line" = restarted=1 ] && key=new-$key; done < {folder}/environment
[ -s "$known" ] && read -r remembered < "$known" && [ "$remembered" != $key ] && exit 255
[ $strict = yes ] && exit 255
echo $key > "$known"
exec /bin/sh -c "$2"
"""


@pytest.fixture
def configure(tmp_path):
    """Runs configure.py with an `ssh` that runs its command here, among stand-ins for the radio's programs."""
    stored = tmp_path / "environment"
    stored.write_text("hostname=afdm-bs\n")
    programs = {
        "ssh": SSH.format(folder=tmp_path),
        "fw_printenv": f'while read -r line; do echo "$line"; done < {stored}',
        "fw_setenv": f'echo "$1=$2" >> {stored}',
        "cat": "echo 39999900",
        "reboot": f"echo restarted=1 >> {stored}",
    }
    for name, body in programs.items():
        (tmp_path / name).write_text(f"#!/bin/sh\n{body}\n")
        (tmp_path / name).chmod(0o755)

    def run(*words):
        line = [sys.executable, FOLDER / "pluto" / "configure.py", *words]
        done = subprocess.run(line, env={**os.environ, "PATH": str(tmp_path)}, capture_output=True, text=True)
        return done, stored.read_text().split()[1:]

    return run


@pytest.mark.skipif(os.name != "posix", reason="the stand-in for ssh is a shell script")
def test_the_pluto_script_shows_its_changes_before_it_makes_them(configure):
    done, stored = configure("radio", "--ad9364", "--ppm", "-12.5")
    assert "xo_correction: (not set) -> 39999400" in done.stdout
    assert stored == []
    _, stored = configure("radio", "--ad9364", "--ppm", "-12.5", "--apply")
    assert stored == [
        "attr_name=compatible",
        "attr_val=ad9364",
        "compatible=ad9364",
        "xo_correction=39999400",
        "restarted=1",
    ]
    done, again = configure("radio", "--ad9364", "--apply")
    assert (again, "already" in done.stdout) == (stored, True)
    assert configure("radio", "--two-channels", "--apply")[1][5:-1] == [
        "attr_val=ad9361",
        "compatible=ad9361",
        "mode=2r2t",
    ]
    assert "mode: 2r2t -> 1r1t" in configure("radio", "--ad9364")[0].stdout
    assert configure("radio", "--ad9364", "--two-channels")[0].returncode == 2
    for words in (["radio"], ["radio", "--ppm", "30000"], ["radio", "--ppm", "nan"], ["a b", "--ad9364"]):
        assert configure(*words)[0].returncode == 2


@pytest.mark.parametrize(("name", "gain"), [("usrp-cable", 50), ("pluto-cable", 65)])
def test_the_example_rigs_load(name, gain):
    ue = read_rig(ROOT / "hil_tests" / "rigs" / f"{name}.toml").resolved("ue", transmit=True)
    assert (ue.radio.frequency, ue.radio.attenuation, ue.radio.tx_gain, radio_warnings(ue)) == (2.45e9, 40, gain, [])


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        ('attenuation = "40 dB"', "", "give `attenuation`"),
        ('"40 dB"', '"auto"', "give `attenuation`"),
        ('"cable"', '"air"', "leave it out"),
        ("31AB2D7", "31AB2C4", "two radios"),
        ("usrp:serial=31AB2D7", "emulator", "two radios"),
        ("2.45 GHz", "2.45", "Did you mean 2.45MHz or 2.45GHz"),
        ("lost_share", "lost", "unknown field `lost`"),
        ("uplink_ber = 5e-3", "uplink_ber = 5", "uplink_ber"),
        ("format = 1", "format = 3", "format 3"),
        ("[ue]", "[ue", "line 12"),
    ],
)
def test_a_wrong_rig_file_names_the_cause(tmp_path, old, new, words):
    text = (ROOT / "hil_tests" / "rigs" / "usrp-cable.toml").read_text().replace("../..", ROOT.as_posix())
    (path := tmp_path / "rig.toml").write_text(text.replace(old, new))
    with pytest.raises(InputError, match=words):
        read_rig(path)


def test_the_rig_for_two_users_gives_each_end_its_part():
    rig = read_rig(ROOT / "hil_tests" / "rigs" / "b210-two-users.toml")
    ends = {role: rig.resolved(role) for role in rig.ends}
    parts = {role: (each.radio.antennas, each.link.users, each.link.user) for role, each in ends.items()}
    assert parts == {"bs": (2, 2, None), "ue": (1, 2, 0), "ue1": (1, 2, 1)}
    assert ends["ue1"].radio.device == "usrp:serial=31AB2E1"


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        ("format = 2", "format = 1", "Write format = 2"),
        ("antennas = 2\n", "", r"Write antennas = 2 under \[bs\]"),
        ("antennas = 2", "antennas = 9", "radio.antennas"),
        ("[ue1]", "[ue2]", r"no \[ue1\]"),
        ("[ue1]", "[ue1]\nantennas = 2", "unknown field `antennas`"),
        ("31AB2E1", "31AB2D7", r"\[ue\] and \[ue1\] must name two radios"),
        ("phase_drift_deg = 5", "phase_drift_deg = -1", "phase_drift_deg"),
        (f"{ROOT.as_posix()}/firmware_cfg/settings/usrp-air.toml", "four.toml", "another radio.antennas"),
    ],
)
def test_a_wrong_rig_for_two_users_names_the_cause(tmp_path, old, new, words):
    text = (ROOT / "hil_tests" / "rigs" / "b210-two-users.toml").read_text().replace("../..", ROOT.as_posix())
    (tmp_path / "four.toml").write_text("[radio]\nantennas = 4\n")
    (path := tmp_path / "rig.toml").write_text(text.replace(old, new))
    with pytest.raises(InputError, match=words):
        read_rig(path)
