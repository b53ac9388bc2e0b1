"""The standards' further profiles, the paper's channel with other paths, files of rays, and the amplifier."""

import io
import zipfile

import numpy as np
import pytest
import twins
from helpers import settings
from scipy.io import savemat

import transceiver as tr
from transceiver.emulator.air import Air
from transceiver.emulator.channel import ray_file
from transceiver.emulator.channel.profiles import standard_name
from transceiver.emulator.channel.users import UserChannel
from transceiver.radio.tuning import tuning_of
from transceiver.runtime.resolve import advice, profile_of
from transceiver.support.errors import InputError

GAIN = twins.complex_normal(np.random.default_rng(4), 2, 3, 4) * 1e-5
DELAY_S = np.array([[[1.0, 1.3, 2.2, 4.1]], [[3.0, 3.2, 3.9, 5.0]]]) * 1e-6
DOPPLER_HZ = np.array([[[900.0, -300, 20, 1500]], [[-1100, 0, 420, 700]]])
RAYS = {"gain": GAIN, "delay_s": DELAY_S, "doppler_hz": DOPPLER_HZ}


@pytest.mark.parametrize(
    ("name", "spread_ns", "doppler_hz"),
    [
        ("tdl-b", 300, None),
        ("tdl-e", 300, None),
        ("TDLA30-10", 30, 10),
        ("tdl-b100 400", 100, 400),
        ("tdlc300-100Hz", 300, 100),
        ("EVA 70", 357, 70),
        ("etu-300", 991, 300),
    ],
)
def test_a_profile_has_its_standards_delay_spread_and_its_names_doppler(name, spread_ns, doppler_hz):
    profile = profile_of(settings(channel__profile=name, radio__frequency="2GHz"))
    delays, powers = np.array([(1e9 * tap.delay_s, 10 ** (tap.power_db / 10)) for tap in profile.taps]).T
    assert np.cov(delays, aweights=powers, ddof=0) ** 0.5 == pytest.approx(spread_ns, rel=0.01)
    assert profile.fastest_hz == pytest.approx(doppler_hz or 625 / 3.6 * 2e9 / 299_792_458)
    if name == "tdl-e":
        assert (10 * np.log10(powers[0] / powers[1]), profile.taps[0].doppler_hz) == pytest.approx(
            (22, 0.7 * profile.fastest_hz)
        )


def test_a_name_is_not_read_as_another_and_a_speed_beside_its_doppler_is_refused():
    assert [standard_name(name) for name in ("tdla300", "tdlc300100", "TDL-C300", "EPA_5")] == [
        None,
        None,
        "tdlc300",
        "epa5",
    ]
    with pytest.raises(InputError, match="sets its own Doppler"):
        settings(channel__profile="eva70", channel__speed="3km/h")
    with pytest.raises(InputError, match="for --channel paper"):
        settings(channel__profile="eva", channel__paths=5)


def test_the_papers_channel_has_any_number_of_paths_and_whole_dopplers_that_are_equally_likely():
    chosen = settings(channel__paths=7, channel__integer_doppler=True, channel__speed="8090km/h").channel
    channel = UserChannel(chosen, 1, 0, 1, 4e9, 1e-6, 0.0, 15e3)
    delays, gains = map(
        np.array, zip(*(channel.at(frame)[0].sample(0.0, 1e-6, 2) for frame in range(600)), strict=True)
    )
    np.testing.assert_allclose(delays[0, :, 0], 1e-6 * np.arange(7))
    assert np.mean(abs(gains) ** 2) == pytest.approx(1 / 7, rel=0.05)
    dopplers = np.angle(gains[..., 1] / gains[..., 0]) / (2 * np.pi * 1e-6 * 15e3)
    values, counts = np.unique(dopplers.round(6), return_counts=True)
    assert (values.tolist(), counts.tolist()) == ([-2, -1, 0, 1, 2], pytest.approx([840] * 5, rel=0.1))
    assert "every whole Doppler is 0" in advice(settings(channel__integer_doppler=True))[0]


def save(path, arrays):
    savemat(path, arrays) if path.suffix.lower() == ".mat" else np.savez(path, **arrays)
    return path


def response(path, user, antennas):
    """At three frequencies around the carrier and at two times, as a radio whose oscillator is beside it has them."""
    chosen, offset, frequencies = settings(channel__profile=path).channel, 864e3, np.array([-4e5, 0, 3e5])
    delays, gains = UserChannel(chosen, 1, user, antennas, 4e9, 1e-6, offset).at(0)[0].sample(0.0, 1e-3, 2)
    return np.einsum("apt,pf->atf", gains, np.exp(-2j * np.pi * np.outer(delays[:, 0], frequencies + offset)))


def padded(values, filler):
    return np.concatenate([values, np.full((*values.shape[:-1], 1), filler)], axis=-1)


LAYOUTS = {
    "ours.npz": RAYS,
    "OURS.MAT": {"Gain": GAIN, "Delay": DELAY_S, "Doppler": DOPPLER_HZ},
    "each antenna.mat": {
        "coeff": GAIN,
        "delay": DELAY_S + np.array([[0], [1e-13], [-1e-13]]),
        "doppler": DOPPLER_HZ.repeat(3, 1),
    },
    "sionna.npz": {
        "a": padded(GAIN, 0)[:, None, None, :, :, None].repeat(2, -1).astype(np.complex64),
        "tau": padded(DELAY_S, -1).astype(np.float32),
        "doppler": padded(DOPPLER_HZ, 0),
    },
    "sionna, each antenna.npz": {name: np.broadcast_to(each, GAIN.shape)[:, None, None] for name, each in RAYS.items()},
}


@pytest.mark.parametrize("name", LAYOUTS)
def test_a_file_of_rays_gives_the_sum_of_its_paths_in_each_tools_layout(name, tmp_path):
    path = save(tmp_path / name, LAYOUTS[name])
    for user in range(2):
        delays, times = DELAY_S[user, 0] - DELAY_S[user].min(), np.array([0, 1e-3])
        terms = np.exp(
            2j * np.pi * (np.outer(DOPPLER_HZ[user], times)[..., None] - np.outer(delays, [-4e5, 0, 3e5])[:, None])
        )
        expected = np.tensordot(GAIN[user], terms, 1) / np.sqrt(np.sum(abs(GAIN[0]) ** 2) / 3)
        np.testing.assert_allclose(response(path, user, 3), expected, atol=1e-4)


def test_matlabs_rows_and_columns_and_antennas_with_delays_of_their_own(tmp_path):
    row = save(tmp_path / "row.mat", {"gain": GAIN[0, 0], "delay_s": DELAY_S[0].T, "doppler_hz": 0, "fc": 4e9})
    whole = save(tmp_path / "whole.npz", {"gain": GAIN[:1, :1], "delay_s": DELAY_S[:1], "doppler_hz": np.zeros(4)})
    np.testing.assert_allclose(response(row, 0, 1), response(whole, 0, 1))
    assert "does not depend on 'fc'" in advice(settings(channel__profile=row))[0]
    apart = save(tmp_path / "apart.npz", {"gain": np.ones((1, 2, 1)), "delay_s": [[[0], [1e-6]]], "doppler_hz": 0})
    np.testing.assert_allclose(response(apart, 0, 2)[:, 0], np.exp(-2j * np.pi * np.outer([0, 1e-6], [-4e5, 0, 3e5])))


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"doppler_hz": None}, "no doppler_hz, only 'gain', 'delay_s'"),
        ({"a": GAIN}, "both 'gain' and 'a'"),
        ({"delay_s": DELAY_S * 1e9}, "in seconds"),
        ({"delay_s": DELAY_S[..., :3]}, "do not fit each other"),
        ({"delay_s": DELAY_S[:, 0]}, "which axis is which"),
        ({"gain": GAIN[..., None]}, "which axis is which"),
        ({"gain": GAIN * np.nan}, "finite numbers"),
        ({"doppler_hz": 1j * DOPPLER_HZ}, "finite real numbers"),
        ({"gain": "text"}, "finite numbers"),
        ({"gain": GAIN * [[[1]], [[0]]]}, "no path reaches user 1"),
        ({"gain": GAIN * [[[1]], [[1e-9]]]}, "100 dB apart"),
        ({"gain": np.ones((2, 2, 1, 3, 4), complex)}, "a UE has one antenna"),
        ({"gain": np.ones((2, 2, 1, 1, 3, 4))}, "paths.cir"),
        ({"gain": np.ones(2001), "delay_s": 0, "doppler_hz": 0}, "limit is 2,000"),
        ({"gain": np.ones((1, 1, 0)), "delay_s": 0, "doppler_hz": 0}, "no path"),
    ],
)
@pytest.mark.parametrize("suffix", ray_file.SUFFIXES)
def test_a_wrong_file_of_rays_is_refused_with_its_cause(change, cause, suffix, tmp_path):
    path = save(tmp_path / f"rays{suffix}", {name: each for name, each in (RAYS | change).items() if each is not None})
    with pytest.raises(InputError, match=cause):
        settings(channel__profile=path)


def test_a_file_that_is_no_such_file_is_refused_with_how_to_save_one(tmp_path, monkeypatch):
    whole, pickled = save(tmp_path / "whole.npz", RAYS).read_bytes(), io.BytesIO()
    np.savez(pickled, gain=np.array([None]))
    with zipfile.ZipFile(text := io.BytesIO(), "w") as archive:
        archive.writestr("gain", "1")
    for number, (data, suffix, cause) in enumerate(
        [
            (whole[:-99], "npz", "numpy.savez"),
            (pickled.getvalue(), "npz", "numpy.savez"),
            (text.getvalue(), "npz", "finite numbers"),
            (b"", "mat", "'-v7'"),
            (b"# Created by Octave\n" * 20, "mat", "'-v7'"),
            (b"MATLAB 7.3 MAT-file".ljust(124) + b"\0\2IM" + bytes(400), "mat", "HDF5"),
        ]
    ):
        (path := tmp_path / f"{number}.{suffix}").write_bytes(data)
        with pytest.raises(InputError, match=cause):
            settings(channel__profile=path)
    with pytest.raises(InputError, match=r"needs \(2, 4"):
        settings(channel__profile=tmp_path / "whole.npz", radio__antennas=4, link__users=2)
    monkeypatch.setattr(ray_file, "MAX_BYTES", 100)
    for suffix in ray_file.SUFFIXES:
        with pytest.raises(InputError, match="over 100 bytes"):
            settings(channel__profile=save(tmp_path / f"large{suffix}", RAYS))


@pytest.mark.filterwarnings("ignore::transceiver.support.errors.InputWarning")
def test_two_users_are_served_on_a_files_rays_by_both_engines(tmp_path):
    common = {"channel.profile": save(tmp_path / "rays.mat", RAYS), "radio.antennas": 3, "link.users": 2}
    for engine in ("block", "link"):
        axes = {"link.precoder": ["rslp", "none"]}
        precoded, plain = tr.sweep(axes, {**common, "run.frames": 4}, engine=engine, workers=1).rows
        assert precoded["ber"] < 1e-3 < 0.1 < np.nan_to_num(plain["ber"], nan=0.5)


@pytest.mark.parametrize(("antennas", "gain_db"), [(1, 0), (2, -3)])
def test_the_amplifier_follows_rapps_curve_at_each_antennas_share_of_the_power(antennas, gain_db):
    def heard(backoff, amplitude):
        chosen = settings(
            channel__profile="awgn",
            channel__snr=200,
            frontend__amplifier_backoff=backoff,
            radio__antennas=antennas,
            radio__tx_gain=gain_db,
        )
        air = Air(chosen, tuning := tuning_of(chosen))
        air.send("bs", 0, np.full((antennas, 200), 1j * amplitude * tuning.level / antennas**0.5, np.complex64))
        return air.receive("ue", 100, 1)[0]

    for amplitude in (0.1, 2, 3):
        drive = amplitude * 10 ** ((gain_db - 6) / 20)
        assert heard(6, amplitude) / heard(None, amplitude) == pytest.approx((1 + drive**6) ** (-1 / 6), rel=1e-4)
