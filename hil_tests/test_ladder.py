"""From opening a radio to a precoded downlink. Each step rests on those before it, so fix the first that fails."""

import signal

import pytest
from rise import Rise

from transceiver.dsp.frontend.band import PULSE_REACH
from transceiver.radio.tuning import tuning_of
from transceiver.settings.phy_config import phy_config


def test_open_and_read_back(bench):
    tuning = tuning_of(bench.rig.resolved("bs"))
    radios = [answer["radio"] for answer in bench.probe("open", "describe", *bench.roles)]
    for radio in radios:
        for direction in ("rx", "tx")[: 1 + bench.transmit]:
            assert radio["details"][direction]["sample_rate"] == pytest.approx(tuning.sample_rate, rel=1e-6, abs=2)
            assert radio["details"][direction]["frequency"] == pytest.approx(tuning.oscillator, rel=0, abs=100)
    serials = [radio["serial"] for radio in radios if radio["serial"] != "unknown"]
    assert len(set(serials)) == len(serials), "two ends are one radio"


def test_stream_without_loss(bench):
    for role, answer in zip(bench.roles, bench.probe("stream", "stream", *bench.roles), strict=True):
        assert answer["clean"], f"the {role.upper()} loses samples: {answer['finding']}"


def test_tone_and_frequency_offset(on_air, record_property, sender, listener):
    name, limits = f"tone-{sender}-to-{listener}", on_air.rig.limits
    with on_air.probing(name, "tone", sender) as process:
        on_air.answer(name, sender, process)
        (heard,) = on_air.probe(name, "listen", listener)
    record_property("snr_db", min(heard["snr_db"]))
    record_property("offset_ppm", heard["offset_ppm"])
    for antenna, snr_db in enumerate(heard["snr_db"]):
        assert snr_db >= limits.tone_snr_db, f"the tone is too weak at antenna {antenna}. Check cables and tx_gain"
    assert abs(heard["offset_ppm"]) <= limits.offset_ppm, "the crystals are too far apart, or I and Q are swapped"


def test_rise_fits_the_lead_in(on_air, record_property, sender, listener):
    if sender not in on_air.timed:
        pytest.skip("without timestamps a radio sends one endless stream, so its bursts have no rise.")
    name, config = f"rise-{sender}-to-{listener}", phy_config(on_air.rig.loaded("bs"))
    with on_air.probing(name, "edges", sender) as process:
        on_air.answer(name, sender, process)
        (heard,) = on_air.probe(name, "rise", listener)
    rise = Rise(**heard["rise"])
    record_property("lead_in_us", rise.lead_in_us)
    # No receiver uses what comes before the end of the first prefix.
    allowed_s = (config.lead_in + PULSE_REACH + config.waveform.prefix) / config.rate_hz
    assert rise.time_to(0.95) <= allowed_s, (
        f"the {sender.upper()}'s transmitter is still settling in the first symbol. "
        f'Write lead_in = "{rise.lead_in_us} us" under [radio] in {on_air.rig.settings}'
    )


def test_turnaround(on_air, record_property):
    (answer,) = on_air.probe("turnaround", "turnaround", "bs")
    record_property("late_share", answer["late_share"])
    assert answer["late_share"] <= on_air.rig.limits.lost_share, "bursts are late. Lengthen link.lead"


@pytest.mark.several_antennas
@pytest.mark.parametrize("chains", ["transmit", "receive"])
def test_phase_between_antennas_holds(on_air, record_property, chains):
    """A session measures it once, so it must then stay. This watches it with plain tones, apart from the link."""
    name = f"phase-{chains}"
    sender, job, listener = ("bs", "comb", "ue") if chains == "transmit" else ("ue", "tone", "bs")
    with on_air.probing(name, job, sender) as process:
        on_air.answer(name, sender, process)
        (heard,) = on_air.probe(name, "phases", listener)
    record_property("drift_deg", heard["drift_deg"])
    assert heard["drift_deg"] <= on_air.rig.limits.phase_drift_deg, (
        f"the phase between the {chains} chains drifts. Let the radio warm up, check each cable, and keep still"
    )


def test_reciprocity_and_calibration(on_air, record_property):
    made = on_air.link("calibration", f"--out={on_air.calibration}", command="calibrate")
    record_property("mismatch_db", made["mismatch_db"])
    assert made["mismatch_db"] <= on_air.rig.limits.mismatch_db, "the directions differ. Use one antenna at each end"


def test_uplink_ber(on_air, record_property):
    result = on_air.link("uplink", f"--frames={on_air.rig.lengths.frames}", "--precoder=none")
    _require_ber(on_air.rig.limits, result, "uplink", record_property)


@pytest.mark.several_antennas
def test_phase_between_antennas_is_measured(on_air, record_property):
    antennas, limits = _downlink_run(on_air)["antennas"], on_air.rig.limits
    for number, antenna in enumerate(antennas):
        for name, value in antenna.items():
            record_property(f"antenna_{number}_{name}", value)
        assert antenna["phase_deg"] is not None, "no soundings came back, so the phase was not measured"
        assert antenna["uncertainty_deg"] <= limits.phase_error_deg, (
            f"the phase of antenna {number} is uncertain. Raise tx_gain at all ends, and check its cable"
        )
    gains = [antenna["gain_db"] for antenna in antennas]
    assert max(gains) - min(gains) <= limits.antenna_gain_db, "the antennas' chains differ in gain. Check the radio"


def test_precoded_downlink_ber(on_air, record_property):
    _require_ber(on_air.rig.limits, _downlink_run(on_air), "downlink", record_property)


def test_soak(on_air, record_property):
    result = on_air.link("soak", f"--frames={on_air.rig.lengths.soak_frames}", *_precoded(on_air))
    for direction in ("uplink", "downlink"):
        _require_ber(on_air.rig.limits, result, direction, record_property)


@pytest.mark.several_ues
def test_a_killed_ue_spares_the_others(on_air, record_property):
    *others, victim = on_air.roles[1:]
    with on_air.running("kill", "--frames=1000000", *_precoded(on_air)) as processes:
        before = on_air.await_frames("kill", processes)
        on_air.kill("kill", victim, processes[victim])
        on_air.await_frames("kill", processes, before + on_air.rig.lengths.frames)
        processes["bs"].send_signal(signal.SIGINT)
        for process in processes.values():
            process.wait()
    *users, killed = on_air.result("kill")["users"]
    assert 0 < killed["frames"]["delivered"] < users[0]["frames"]["planned"], "the UE was not killed in mid-run"
    for role, user in zip(others, users, strict=True):
        record_property(f"{role}_lost", lost := user["frames"]["lost"])
        assert lost <= on_air.rig.limits.lost_to_a_kill, f"the {role.upper()} lost {lost} frames with the other UE"
        assert user["downlink"]["ber"] <= on_air.rig.limits.downlink_ber, f"the {role.upper()}'s BER is too high"


def test_mute_on_exit(on_air):
    """The BS is stopped in mid-run, and each UE loses its peer. Each radio is then asked, and listened to."""
    with on_air.running("mute", "--frames=1000000") as processes:
        on_air.await_frames("mute", processes)
        processes["bs"].send_signal(signal.SIGINT)
        for process in processes.values():
            process.wait()
    for role, answer in zip(on_air.roles, on_air.probe("mute-gain", "gain", *on_air.roles), strict=True):
        assert answer["above_lowest_db"] <= 1, f"the {role.upper()}'s transmitter was left up"
    if on_air.rig.cabling == "air":
        return  # Other people's signals would be heard too.
    for role, answer in zip(on_air.roles, on_air.probe("mute-listen", "listen", *on_air.roles), strict=True):
        assert answer["line_db"] <= on_air.rig.limits.spur_db, f"the {role.upper()} hears a carrier"


def _precoded(bench):
    return ["--precoder=rslp", *([f"--calibration={bench.calibration}"] if bench.calibration.exists() else [])]


def _downlink_run(bench):
    return bench.link("downlink", f"--frames={bench.rig.lengths.frames}", *_precoded(bench))


def _require_ber(limits, result, direction, record_property):
    counts, frames = result[direction], result["frames"]
    for name in ("ber", "bits", "snr_db"):
        record_property(f"{direction}_{name}", counts[name])
    lost = frames["lost"] if direction == "downlink" else frames["planned"] - result["stages"]["uplink_found"]
    assert lost <= limits.lost_share * frames["planned"], f"{lost} of {frames['planned']} {direction} frames were lost"
    for number, user in enumerate(result["users"]):
        own, whose = user[direction], f" for UE {number}" * (len(result["users"]) > 1)
        assert own["bits"], f"the {direction} carried nothing{whose}"
        assert own["ber"] <= getattr(limits, f"{direction}_ber"), f"the {direction} BER is too high{whose}"
