import pytest
from helpers import inline
from msgspec.structs import replace


# The stages that need real processes, control and late bursts, are with the commands' tests.
@pytest.mark.long
@pytest.mark.parametrize(
    ("stage", "advice", "values"),
    [
        ("no signal", "--tx-gain", {"channel__snr": -40}),
        ("clipping", "--rx-gain", {"channel__frontend": "usrp", "radio__rx_gain": 35}),
        ("no beacon", "interferer", {"channel__interferer": 30, "radio__rx_gain": -25}),
        ("frequency out of range", "-400 kHz (-100 ppm)", {"frontend__bs_ppm": -50, "frontend__ue_ppm": 50}),
        ("mirrored spectrum", "I and Q", {"frontend__mirrored": True}),
        ("uplink estimate", "uplink_snr", {"channel__uplink_snr": -35}),
        ("prediction", "shorter --lead", {"channel__profile": "eva", "channel__speed": "30km/h"}),
    ],
)
def test_each_fault_is_named_within_the_patience(stage, advice, values):
    link = inline(run__frames=5000, run__patience=60, **values)
    diagnosis = link.run().diagnosis
    assert diagnosis.stage == stage
    assert advice in diagnosis.message
    assert link.bs.loop.frame < 120


def test_an_amplifiers_errors_are_not_put_down_to_the_prediction():
    result = inline(run__frames=40, link__modulation="16qam", channel__snr=30, frontend__amplifier_backoff=0).run()
    assert result.diagnosis.stage == "clipping"
    assert "back-off of 0 dB" in result.diagnosis.message


def test_a_downlink_that_the_ue_cannot_lock_on_is_named():
    link = inline(run__frames=5000, run__patience=60)
    send = link.bs.sender.send
    link.bs.sender.send = lambda frame, slot, burst, tap: send(
        frame, slot, replace(burst, samples=burst.samples[:, ::-1]), tap
    )
    result = link.run()
    assert result.diagnosis.stage == "downlink sync"
    assert result.frames.lost == result.frames.planned == 60
    assert result.downlink.ber is None
    assert result.downlink.ber_all == 0.5


@pytest.mark.long
def test_an_unusable_prediction_falls_back_to_the_last_estimate_and_is_counted():
    channel = {"channel__profile": "epa", "channel__speed": "60km/h", "run__frames": 60}
    predicted, held = (inline(link__predict=predict, **channel).run() for predict in (True, False))
    assert predicted.frames.fallback > 50
    assert held.frames.fallback == 0
    assert predicted.downlink.ber == pytest.approx(held.downlink.ber, rel=0.1)


def test_a_short_run_is_judged_too():
    assert inline(run__frames=20, channel__profile="eva", channel__speed="30km/h").run().diagnosis.stage == "prediction"


@pytest.mark.long
@pytest.mark.parametrize(
    "values", [{"channel__snr": 0}, {"link__precoder": "none", "channel__profile": "eva", "channel__speed": "30km/h"}]
)
def test_a_poor_link_that_works_as_asked_is_no_fault(values):
    result = inline(run__frames=100, **values).run()
    assert result.downlink.ber > 0.01
    assert result.diagnosis is None
