"""Bad samples, failing solvers and absurd arguments. Any warning fails a test, and `Tampered` checks each burst."""

import logging
from functools import cache
from operator import attrgetter
from types import SimpleNamespace

import numpy as np
import pytest
from helpers import calibrating, calibration_from, inline, settings
from link.tampering import SPOILERS, Tampered
from msgspec.structs import replace

import transceiver as tr
from transceiver.dsp.channel import TapChannel
from transceiver.dsp.frontend.baseband import Baseband
from transceiver.dsp.precoding import slp_osqp
from transceiver.dsp.sync.beacon import Beacon
from transceiver.dsp.tracking.prediction import Prediction
from transceiver.link.beacon_search import BeaconSearch
from transceiver.link.control.messages import Start
from transceiver.link.noise_ratio import NoiseRatio
from transceiver.link.payload import SeededBits
from transceiver.link.stream_reader import returned_baseband
from transceiver.metrics.audit import Auditor
from transceiver.metrics.records import FrameRecord, Levels, ReturnedSamples, UeReport
from transceiver.phy.bursts import downlink_sounding
from transceiver.phy.downlink_transmitter import Addressee, DownlinkTransmitter
from transceiver.phy.uplink_receiver import ChannelState
from transceiver.runtime.calibration import calibration_bench
from transceiver.runtime.simulation import Simulation
from transceiver.settings.phy_config import phy_config
from transceiver.support.errors import NumericalError

pytestmark = pytest.mark.filterwarnings("error")

SMALL = {"run__frames": 10_000, "channel__snr": 25, "frame__downlink_symbols": 8}
WAVEFORM, PILOT = tr.Waveform(), tr.zadoff_chu(64)


def tampered(**values):
    chosen = settings(**SMALL | values)
    auditor = Auditor(phy_config(chosen))
    return Tampered(Simulation(chosen, observers=[auditor]), auditor)


def scheme_of(link):
    return link.link.bs.loop.policy.schemes[0]


@cache
def _clean(**values):
    return tampered(**values)


def assert_normal(link, frames, **values):
    """As few errors as the same link has in the same frames when nothing is done to it."""
    clean = _clean(**values)
    clean.run(frames.stop - clean.link.bs.loop.frame)
    for errors, usual in zip(link.errors(frames), clean.errors(frames), strict=True):
        assert errors <= 1.5 * usual + 10 < np.inf


@pytest.mark.long
@pytest.mark.parametrize("role", ["bs", "ue"])
def test_the_link_recovers_from_each_kind_of_bad_input(role):
    link = tampered()
    link.run(16)
    for name in SPOILERS:
        link.run(3, **{role: name})
        link.run(2)
        assert_normal(link, link.run(2))
    assert link.result().frames.lost >= 20


def test_a_long_disturbance_does_not_stay_in_the_precoders_idea_of_the_noise():
    link = tampered()
    link.run(16)
    link.run(12, ue="loud start")
    link.run(9)
    assert_normal(link, link.run(8))


@pytest.mark.long
@pytest.mark.parametrize(
    ("role", "name", "stage"),
    [
        ("ue", "nan", "no signal"),
        ("bs", "1e30", "uplink estimate"),
    ],
)
def test_bad_input_from_the_start_is_diagnosed_and_the_link_comes_up_once_it_ends(role, name, stage):
    link = tampered()
    link.run(24, **{role: name})
    assert link.link.bs.monitor.diagnosis(final=True).stage == stage
    link.run(14)
    assert_normal(link, link.run(4))
    link.result()


@pytest.mark.long
@pytest.mark.parametrize(
    "values",
    [
        {"link__estimator": "omp", "link__precoder": "zf", "channel__frontend": "usrp"},
        {"link__estimator": "mmse", "link__precoder": "slp", "link__modulation": "16qam"},
        {"link__estimator": "sbl-gaussian", "link__precoder": "mmse", "channel__redraw": 0},
        {"link__precoder": "none", "channel__profile": "awgn", "channel__frontend": "pluto", "frame__guard": "5ms"},
    ],
    ids=str,
)
def test_other_schemes_and_front_ends_recover_too(values):
    link = tampered(**values)
    link.run(14)
    for name in ("random bits", "clipped", "clicks"):
        link.run(1, bs=name)
        link.run(1, ue=name)
    link.run(6)
    assert_normal(link, link.run(24), **values)
    link.result()


def test_a_calibration_leaves_out_spoilt_soundings():
    def calibration(*names):
        link = calibrating(calibration_bench(settings(channel__frontend="usrp")))
        spoilt = Tampered(link)
        while link.bs.loop.frame not in link.bs.loop.planned:
            spoilt.run(1)
        for name in names:
            spoilt.run(1, bs=name)
            spoilt.run(1, ue=name)
        link.run()
        return calibration_from(link)

    made = calibration("nan", "clipped", "1e30", "clicks", "one inf")
    assert made.frames == 16
    assert made.residual_db < -40


@pytest.mark.parametrize("field", ["position", "frequency", "stretch"])
@pytest.mark.parametrize("value", [np.nan, np.inf, 1e30])
def test_returned_samples_that_make_no_sense_are_not_used(field, value):
    config, sounding = (
        phy_config(settings()),
        ReturnedSamples(np.full(999, np.nan, np.complex64).tobytes(), 10.0, 0.2, 1.0),
    )
    assert returned_baseband(config, sounding).mean_power(100, 0, 50) == 0
    assert returned_baseband(config, replace(sounding, **{field: value})) is None


def test_a_click_beside_its_place_is_no_beacon(rng):
    beacon = Beacon(64, 12)
    for index in range(760, 830, 3):
        samples = 1e-3 * rng.normal(size=(1000, 2)).astype(np.float32).view(np.complex64)[:, 0]
        samples[100 + index] = 1
        assert beacon.measure(Baseband(samples, 0, 4, 0.0), 100, 0) is None


def test_the_noise_ratio_ignores_a_blip_and_follows_a_change():
    ratio = NoiseRatio()

    def after(*noises, signal=1.0):
        for noise in noises:
            record = FrameRecord(0, phy_config(settings()).schedule)
            record.uplink.found, record.uplink.levels = True, Levels(signal, 0.01, 0.0)
            record.join(UeReport(0, beacon=True, levels=Levels(1.0, noise, 0.0)))
            ratio.take(record)
        return ratio.value

    assert after(*[0.02] * 50) == pytest.approx(2)
    assert after(5.0, np.nan, 0.0, np.inf, 0.02) == pytest.approx(2)
    assert after(0.02, signal=1e3) == after(0.02) == pytest.approx(2)
    assert after(5.0, 5.0, 5.0) == pytest.approx(500)
    assert after(0.02, 0.02, 0.02) == pytest.approx(2)


def test_the_transmitter_sends_nothing_that_is_not_finite_and_nothing_too_strong():
    link = tampered().link
    transmitter, position, burst = link.bs.sender.transmitter, 10**7, downlink_sounding(link.config.downlink, 0)[0]
    for bad in (np.nan, np.inf, 1e30):
        assert transmitter.send(np.r_[burst, bad], position, 0.2) is None
        assert transmitter.send(burst, position, np.nan) is None
    assert transmitter.send(burst, np.nan, 0.2) is None
    assert transmitter.send(30 * burst, position, 0.2) is not None


def _raising(error):
    def fail(*_, **__):
        raise error

    return fail


FAILURES = {
    "raises": _raising(NumericalError("broken")),
    "raises again": _raising(NumericalError("in another way")),
    "nan": lambda x, converged: (x * np.nan, converged),
    "zero": lambda x, converged: (x * 0, converged),
    "unconverged": lambda x, converged: (x[:, ::-1].copy(), converged & False),
}


@pytest.mark.parametrize(
    "values",
    [
        {"link__solver": "fast", "link__modulation": "16qam", "channel__snr": 35},
        {"link__solver": "osqp", "frame__downlink_symbols": 1},
        {"link__solver": "socp", "frame__downlink_symbols": 1, "waveform__subcarriers": 16},
    ],
    ids=str,
)
def test_a_solver_that_fails_is_counted_and_mmse_takes_over(values, caplog):
    link = tampered(**values)
    while link.link.bs.loop.frame not in link.link.bs.loop.planned:
        link.run(1)
    solver = scheme_of(link).transmitter.precoder._solver
    solve = solver.solve
    for failure in FAILURES.values():
        solver.solve = lambda *problem, failure=failure: failure(*solve(*problem))
        # Without any precoder, more than one bit in ten would be wrong.
        assert link.errors(link.run(1))[0] < 0.02 * link.link.config.downlink.bits
    solver.solve = solve
    link.run(2)
    assert link.result().frames.fallback == len(FAILURES)
    assert [(record.levelno, "broken" in record.message) for record in caplog.records] == [(logging.WARNING, True)]


@pytest.mark.parametrize("which", [0, -1])
def test_a_symbol_that_the_fast_solver_leaves_short_is_counted_and_sent_with_mmse(which):
    link = tampered()
    while link.link.bs.loop.frame not in link.link.bs.loop.planned:
        link.run(1)
    solver = scheme_of(link).transmitter._fast.solver
    modulate, retried, failing = solver.modulate, [], int(link.link.config.downlink.data_rows[which])

    def spoil(channel, symbols, starts, linear, ridges, rows, out):
        converged = modulate(channel, symbols, starts, linear, ridges, rows, out)
        if failing in rows:
            retried.append(linear[failing])
            if not linear[failing]:
                converged[failing - rows.start], out[:, rows.start : rows.stop] = False, 0
        return converged

    solver.modulate = spoil
    assert link.errors(link.run(1))[0] < 0.02 * link.link.config.downlink.bits
    solver.modulate = modulate
    link.run(2)
    assert retried == [False, True]
    assert link.result().frames.fallback == 1


@pytest.mark.parametrize("error", [ValueError, RuntimeError, IndexError, np.linalg.LinAlgError])
@pytest.mark.parametrize(
    ("stage", "method"),
    [
        ("receiver.estimator", "snapshots"),
        ("tracker", "predict"),
        ("receiver._equaliser", "equalise_stacked"),
        ("transmitter._linear", "precode"),
        ("transmitter.precoder", "precode"),
        ("transmitter._fast", "precode"),
    ],
)
def test_a_programming_error_is_no_fallback_but_a_numerical_failure_is(stage, method, error, monkeypatch):
    link = tampered(link__precoder="mmse" if stage in ("transmitter._linear", "transmitter.precoder") else "rslp")
    link.run(14)
    (user,), transmitter = scheme_of(link)
    stages = SimpleNamespace(receiver=user.receiver, tracker=user.receiver.tracker, transmitter=transmitter)
    owner = attrgetter(stage)(stages)
    monkeypatch.setattr(owner, method, _raising(NumericalError("singular")))
    link.run(1)
    assert link.record.downlink.sent
    assert link.record.downlink.fallback == (method != "equalise_stacked")
    monkeypatch.setattr(owner, method, _raising(error("a typo")))
    with pytest.raises(error, match="a typo"):
        link.run(1)


def test_osqp_does_not_start_from_a_failure():
    qp = slp_osqp.DualQp(4, 1e-6)
    assert qp.solve(np.eye(4))[1]
    for hessian in (np.zeros((4, 4)), np.full((4, 4), np.nan), np.where(np.eye(4), 1, np.nan)):
        assert not qp.solve(hessian)[1]
        weights, converged = qp.solve(np.diag([1, 1, 2, 2.0]))
        assert converged
        assert weights / weights.sum() == pytest.approx([1 / 3, 1 / 3, 1 / 6, 1 / 6], abs=1e-4)


PLUG_INS = """import numpy as np
import transceiver as tr
faults = {}
class Precoder(tr.SlpPrecoder):
    def precode(self, paths, symbols, noise_var, starts):
        return faults.get("precoder", lambda x: x)(super().precode(paths, symbols, noise_var, starts=starts))
class Estimator(tr.OmpEstimator):
    def estimate(self, y):
        return faults.get("estimator", lambda paths: paths)(super().estimate(y))
"""


def test_a_plug_in_that_has_worked_may_fail_now_and_then(tmp_path):
    (path := tmp_path / "mine.py").write_text(PLUG_INS)
    mine = {"link__precoder": f"{path}:Precoder", "link__estimator": f"{path}:Estimator"}
    link = tampered(**mine, frame__pilots=1, frame__uplink_symbols=8, channel__speed=0)
    faults = scheme_of(link).transmitter.precoder._plugin.precode.__globals__["faults"]
    while link.link.bs.loop.frame not in link.link.bs.loop.planned:
        link.run(1)
    spoilers = [lambda x: x * np.nan, lambda x: x * 1e200, lambda x: 2 * x, lambda x: None, lambda x: 1 / 0]
    for part, spoil in [*(("precoder", spoil) for spoil in spoilers), ("estimator", spoilers[-1])]:
        faults[part] = spoil
        link.run(1)
        faults.clear()
    link.run(2)
    assert link.result().frames.fallback == 6


@pytest.mark.parametrize("field", ["taps", "noise_var", "tap_noise"])
def test_an_estimate_with_nan_is_counted_and_forgotten(field):
    values = {"channel__profile": "epa", "channel__speed": "5km/h"}
    link = tampered(**values)
    link.run(14)
    estimator = scheme_of(link).users[0].receiver.estimator
    snapshots = estimator.snapshots
    estimator.snapshots = lambda y: (good := snapshots(y))._replace(**{field: getattr(good, field) * np.nan})
    link.run(1)
    assert link.record.downlink.fallback
    estimator.snapshots = snapshots
    assert_normal(link, link.run(4), **values)


@pytest.mark.parametrize("noise_var", [0.0, 1e-4])
@pytest.mark.parametrize("qam", [False, True])
@pytest.mark.parametrize("solver", ["fast", "osqp", "socp"])
def test_an_exact_null_costs_only_its_own_subcarrier(solver, qam, noise_var, rng):
    waveform, paths = tr.Waveform(16, 0, 0), tr.Paths([1, -1], [0, 1], [0, 0])  # OFDM, with a null on subcarrier 0
    constellation = tr.Qam16() if qam else tr.Psk(4)
    symbols = rng.choice(constellation.points, 16)
    precoder = tr.SlpPrecoder(waveform, constellation.order, solver, qam=qam)
    x = precoder.precode(paths, symbols, noise_var)
    heard = waveform.channel_matrix(paths) @ x
    assert np.linalg.norm(x) ** 2 == pytest.approx(16)
    assert (heard * symbols.conj()).real[1:].min() > 1e-3
    assert noise_var or precoder.unconverged == 1


@pytest.mark.parametrize("precoder", ["rslp", "slp", "mmse", "zf"])
@pytest.mark.parametrize("taps", [[1, -1], [0, 0]])
def test_the_transmitter_sends_its_usual_power_through_an_exact_null(precoder, taps):
    config = phy_config(settings(link__precoder=precoder, waveform__kind="ofdm", frame__downlink_symbols=8))
    state = ChannelState(Prediction(TapChannel(np.zeros(1), np.array([taps], complex)), 2.0, 0.0, 0.0, "paths"), 0.0)
    transmitter = DownlinkTransmitter(config)
    values = transmitter.map(0, 0, SeededBits(1).bits(0, config.downlink))[0]
    burst = transmitter.precode([Addressee(0, [state], values, 0.0, 0.0)])
    assert np.mean(abs(burst.samples.reshape(16, -1)[:, 16:]) ** 2) == pytest.approx(1, rel=1e-4)
    assert burst.fallback or (any(taps) and precoder != "slp")


@pytest.mark.parametrize("kind", [tr.SblEstimator, tr.OmpEstimator, tr.MmseEstimator])
@pytest.mark.parametrize("scale", [0, 1e-170, 1e-40, 1, 1e40])
def test_estimators_find_an_exact_null_at_any_scale(kind, scale):
    matrix = WAVEFORM.channel_matrix(tr.Paths([1, -1], [0, 1], [0, 0]))
    found = kind(WAVEFORM, PILOT, 2, 0.0).estimate(scale * matrix @ PILOT)
    assert abs(WAVEFORM.channel_matrix(found) - scale * matrix).max() <= 1e-3 * scale + 1e-100


def _precode(gain=1, delay=0, doppler=0, noise_var=0.0, **more):
    return tr.SlpPrecoder(WAVEFORM).precode(tr.Paths(gain, delay, doppler), np.ones(64), noise_var, **more)


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda: tr.Waveform(10**12), "16 to 4096"),
        (lambda: tr.Waveform(np.nan), "16 to 4096"),
        (lambda: tr.Waveform(c2=1e300), "c1 and c2"),
        (lambda: tr.Waveform(prefix=10**12), "prefix"),
        (lambda: tr.zadoff_chu(10**12), "2 to 4096"),
        (lambda: WAVEFORM.channel_matrix(tr.Paths([1, 1], [0, 1e9], [0, 1])), "does not fit the prefix"),
        (lambda: tr.SblEstimator(WAVEFORM, PILOT * np.nan, 2, 0.2), "NaN"),
        (lambda: tr.SblEstimator(WAVEFORM, PILOT * 1e-170, 2, 0.2), "all zeros"),
        (lambda: tr.SblEstimator(WAVEFORM, PILOT, 10**12, 0.2), "does not fit the prefix"),
        (lambda: tr.SblEstimator(WAVEFORM, PILOT, np.nan, 0.2), "max_delay"),
        (lambda: tr.SblEstimator(WAVEFORM, PILOT, 2, np.nan), "max_doppler"),
        (lambda: tr.SblEstimator(WAVEFORM, PILOT, 2, 1e12, doppler_step=1e12), "max_doppler"),
        (lambda: tr.SblEstimator(WAVEFORM, PILOT, 2, 0.2, doppler_step=1e-320), "doppler_step"),
        (lambda: tr.SblEstimator(WAVEFORM, PILOT, 2, 0.2, doppler_step=1e-8), "2048 atoms"),
        (lambda: tr.SblEstimator(WAVEFORM, PILOT, 2, 0.2, tolerance=np.nan), "tolerance"),
        (lambda: tr.SblEstimator(WAVEFORM, PILOT, 2, 0.2, max_iterations=np.inf), "max_iterations"),
        (lambda: tr.SblEstimator(WAVEFORM, PILOT, 2, 0.2).estimate(PILOT * 1e200), "values near"),
        (lambda: _precode(gain=1e200), "gain must be within"),
        (lambda: _precode(gain=1e-170), "channel is zero"),
        (lambda: _precode(delay=1e30), "delay and doppler within"),
        (lambda: _precode(doppler=1e308), "delay and doppler within"),
        (lambda: _precode([1, 1], [0, 1e9], [0, 1]), "does not fit the prefix"),
        (lambda: _precode(noise_var=np.nan), "noise_var"),
        (lambda: _precode(starts=[np.nan]), "starts holds NaN"),
    ],
)
def test_the_public_interface_refuses_nan_and_absurd_sizes(call, cause):
    with pytest.raises(ValueError, match=cause):
        call()


def test_noise_without_limit_gives_the_matched_filter():
    assert _precode(gain=2j, noise_var=1e300) == pytest.approx(np.full(64, -1j), abs=1e-3)


def _search_until_heard(link, monkeypatch):
    """The BS stays ahead, and the UE stops after the first search that finds a beacon."""
    find, found = BeaconSearch.find, []
    with monkeypatch.context() as patch:
        patch.setattr(BeaconSearch, "find", lambda *arguments: found.append(find(*arguments)) or found[-1])
        while not any(found):
            while link.radios["bs"].now() < link.radios["ue"].now() + 2 * link.config.frame_samples:
                link.bs.loop.step()
            link.ue.step()
    return found[-1].frame


@pytest.mark.parametrize("wrong_by", [22, -100])
def test_one_beacon_with_another_number_does_not_move_the_ue(wrong_by, monkeypatch):
    link, samples = inline(**SMALL), Beacon.samples
    with monkeypatch.context() as patch:
        patch.setattr(Beacon, "samples", lambda beacon, frame: samples(beacon, frame + wrong_by))
        link.bs.loop.step()
    assert _search_until_heard(link, monkeypatch) == 2 + wrong_by
    assert abs(link.ue.frame - link.bs.loop.frame) <= 2
    tampered = Tampered(link)
    tampered.run(20)
    assert max(tampered.errors(tampered.run(5))) < 5


def test_an_unexpected_number_is_believed_when_it_is_heard_again(monkeypatch):
    link = inline(**SMALL)
    link.ue.begin(Start(link.bs.loop.frame - 40, timestamps=True))
    heard = _search_until_heard(link, monkeypatch)
    assert link.ue.frame < heard - 30
    heard = _search_until_heard(link, monkeypatch)
    assert heard < link.ue.frame <= heard + 2
