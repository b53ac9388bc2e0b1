"""From opening a radio to a precoded downlink. Each step rests on those before it, so fix the first that fails."""

import signal

import pytest
from bench import ROLES

from transceiver.radio.tuning import tuning_of


def test_open_and_read_back(bench):
    tuning = tuning_of(bench.rig.resolved("bs"))
    radios = [answer["radio"] for answer in bench.probe("open", "describe", *ROLES)]
    for radio in radios:
        for direction in ("rx", "tx")[: 1 + bench.transmit]:
            assert radio["details"][direction]["sample_rate"] == pytest.approx(tuning.sample_rate, rel=1e-6, abs=2)
            assert radio["details"][direction]["frequency"] == pytest.approx(tuning.oscillator, rel=0, abs=100)
    assert radios[0]["serial"] != radios[1]["serial"] or radios[0]["serial"] == "unknown", "both ends are one radio"


def test_stream_without_loss(bench):
    for role, answer in zip(ROLES, bench.probe("stream", "stream", *ROLES), strict=True):
        assert answer["clean"], f"the {role.upper()} loses samples: {answer['finding']}"


@pytest.mark.parametrize(("sender", "listener"), [ROLES, ROLES[::-1]])
def test_tone_and_frequency_offset(on_air, record_property, sender, listener):
    name, limits = f"tone-from-{sender}", on_air.rig.limits
    with on_air.probing(name, "tone", sender) as process:
        on_air.answer(name, sender, process)
        (heard,) = on_air.probe(name, "listen", listener)
    record_property("snr_db", heard["snr_db"])
    record_property("offset_ppm", heard["offset_ppm"])
    assert heard["snr_db"] >= limits.tone_snr_db, "the tone is too weak. Check the cables, and raise tx_gain"
    assert abs(heard["offset_ppm"]) <= limits.offset_ppm, "the crystals are too far apart, or I and Q are swapped"


def test_turnaround(on_air, record_property):
    (answer,) = on_air.probe("turnaround", "turnaround", "bs")
    record_property("late_share", answer["late_share"])
    assert answer["late_share"] <= on_air.rig.limits.lost_share, "bursts are late. Lengthen link.lead"


def test_reciprocity_and_calibration(on_air, record_property):
    made = on_air.link("calibration", f"--out={on_air.calibration}", command="calibrate")
    record_property("mismatch_db", made["mismatch_db"])
    assert made["mismatch_db"] <= on_air.rig.limits.mismatch_db, "the directions differ. Use one antenna at each end"


def test_uplink_ber(on_air, record_property):
    result = on_air.link("uplink", f"--frames={on_air.rig.lengths.frames}", "--precoder=none")
    _require_ber(on_air.rig.limits, result, "uplink", record_property)


def test_precoded_downlink_ber(on_air, record_property):
    result = on_air.link("downlink", f"--frames={on_air.rig.lengths.frames}", *_precoded(on_air))
    _require_ber(on_air.rig.limits, result, "downlink", record_property)


def test_soak(on_air, record_property):
    result = on_air.link("soak", f"--frames={on_air.rig.lengths.soak_frames}", *_precoded(on_air))
    for direction in ("uplink", "downlink"):
        _require_ber(on_air.rig.limits, result, direction, record_property)


def test_mute_on_exit(on_air):
    """The BS is stopped in mid-run, and the UE loses its peer. Each radio is then asked, and listened to."""
    with on_air.running("mute", "--frames=1000000") as processes:
        on_air.await_link("mute", processes)
        processes["bs"].send_signal(signal.SIGINT)
        for process in processes.values():
            process.wait()
    for role, answer in zip(ROLES, on_air.probe("mute-gain", "gain", *ROLES), strict=True):
        assert answer["above_lowest_db"] <= 1, f"the {role.upper()}'s transmitter was left up"
    if on_air.rig.cabling == "air":
        return  # Other people's signals would be heard too.
    for role, answer in zip(ROLES, on_air.probe("mute-listen", "listen", *ROLES), strict=True):
        assert answer["line_db"] <= on_air.rig.limits.spur_db, f"the {role.upper()} hears a carrier"


def _precoded(bench):
    return ["--precoder=rslp", *([f"--calibration={bench.calibration}"] if bench.calibration.exists() else [])]


def _require_ber(limits, result, direction, record_property):
    counts, frames = result[direction], result["frames"]
    for name in ("ber", "bits", "snr_db"):
        record_property(f"{direction}_{name}", counts[name])
    lost = frames["lost"] if direction == "downlink" else frames["planned"] - result["stages"]["uplink_found"]
    assert lost <= limits.lost_share * frames["planned"], f"{lost} of {frames['planned']} {direction} frames were lost"
    assert counts["bits"], f"the {direction} carried nothing"
    assert counts["ber"] <= getattr(limits, f"{direction}_ber"), f"the {direction} BER is too high"
