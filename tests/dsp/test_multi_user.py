"""Joint precoding and equalising, against dense twins. A size is (antennas, users)."""

import numpy as np
import pytest
import twins
from hypothesis import given, settings
from hypothesis import strategies as st

import transceiver as tr
from transceiver.dsp.banded import RegularisedInverse
from transceiver.dsp.channel import TapChannel
from transceiver.dsp.equaliser import MmseEqualiser
from transceiver.dsp.kernels.pinned import unpinned
from transceiver.dsp.modulation import coordinates, inner_gain
from transceiver.dsp.precoding.precoders import LinearPrecoder, at_full_power
from transceiver.dsp.precoding.slp_admm import AdmmSolver
from transceiver.dsp.precoding.slp_cost import slp_cost
from transceiver.dsp.stacked import normalised
from transceiver.dsp.stacker import Stacker
from transceiver.dsp.waveform.afdm import apply_channels

SMALL, ONE = tr.Waveform(16, prefix=4), tr.Paths(1, 0, 0)


def ragged(rng, antennas, users, reach):
    """Each link has its own lines and its own window, somewhere in the delays up to `reach`."""

    def link():
        first, lines = int(rng.integers(reach + 1)), int(rng.integers(1, 4))
        width = int(rng.integers(1, reach + 2 - first))
        return TapChannel(rng.uniform(-1, 1, lines), twins.complex_normal(rng, lines, width) / np.sqrt(width), first)

    return [[link() for _ in range(antennas)] for _ in range(users)]


def rays(rng, antennas, users):
    """The paper's channel: a user's rays have the same delays and Dopplers at every antenna."""
    return [
        [TapChannel(doppler, np.diag(twins.complex_normal(rng, 3)) / np.sqrt(3)) for _ in range(antennas)]
        for doppler in rng.uniform(-0.154, 0.154, (users, 3))
    ]


def scaled(row, amplitude):
    return [link._replace(taps=amplitude * link.taps) for link in row]


def points(rng, order, *shape):
    return rng.choice(tr.Psk(order).points, shape)


@settings(max_examples=25)
@given(st.integers(16, 37), st.floats(-0.5, 0.5), st.integers(1, 5), st.integers(0, 2), st.integers(0, 15))
def test_the_linear_precoder_matches_a_dense_solve(n, c1, users, spare, reach):
    rng, waveform, count = np.random.default_rng(n + reach), tr.Waveform(n, c1), 1 + n % 10
    channels, starts = ragged(rng, users + spare, users, reach), rng.uniform(0, 5000, count)
    symbols = twins.complex_normal(rng, users, count, n)
    x = LinearPrecoder(waveform).precode(channels, symbols, 0.05, starts=starts)
    matrix = twins.stacked_matrix(waveform, channels, starts[-1])
    gram = matrix @ matrix.conj().T + users * 0.05 * np.eye(users * n)
    expected = matrix.conj().T @ np.linalg.solve(gram, symbols[:, -1].ravel())
    assert abs(x[:, -1].ravel() - expected * np.sqrt(n) / np.linalg.norm(expected)).max() < 2e-4
    assert abs(apply_channels(waveform, channels, x, starts)[:, -1].ravel() - matrix @ x[:, -1].ravel()).max() < 1e-9


@settings(max_examples=25)
@given(st.integers(16, 37), st.floats(-0.5, 0.5), st.integers(1, 8), st.integers(0, 15))
def test_the_equaliser_matches_a_dense_solve(n, c1, antennas, reach):
    rng, waveform, count = np.random.default_rng(n + reach), tr.Waveform(n, c1), 1 + n % 10
    (channels,), starts = ragged(rng, antennas, 1, reach), rng.uniform(0, 5000, count)
    values = twins.complex_normal(rng, antennas, count, n)
    out = MmseEqualiser(waveform, unbiased=False).equalise(channels, values, 0.1, starts)
    matrix = twins.stacked_matrix(waveform, [[link] for link in channels], starts[-1])
    expected = np.linalg.solve(matrix.conj().T @ matrix + 0.1 * np.eye(n), matrix.conj().T @ values[:, -1].ravel())
    assert abs(out[-1] - expected).max() < 1e-4 * abs(expected).max()


def test_the_unbiased_equaliser_has_a_gain_of_one_on_several_antennas(rng):
    waveform, starts, symbols = tr.Waveform(), 80.0 * np.arange(16), rng.choice(tr.Qam16().points, (16, 64))
    channels = scaled(rays(rng, 3, 1)[0], 10)
    received = apply_channels(waveform, [[link] for link in channels], symbols[None], starts)
    biased, unbiased = (
        np.vdot(symbols, MmseEqualiser(waveform, flag).equalise(channels, received, 200, starts))
        / np.vdot(symbols, symbols)
        for flag in (False, True)
    )
    assert biased.real < 0.8
    assert unbiased == pytest.approx(1, abs=0.03)


def test_zero_forcing_puts_every_user_on_its_points(rng):
    channels, symbols = rays(rng, 4, 3), points(rng, 4, 3, 1, 16)
    x = LinearPrecoder(SMALL, zero_forcing=True).precode(channels, symbols, 0.1)
    heard = twins.stacked_matrix(SMALL, channels) @ x.ravel()
    assert abs(heard / abs(heard).mean() - symbols.ravel()).max() < 1e-6


@pytest.mark.parametrize("noise_var", [0.0, 0.02])
@pytest.mark.parametrize(
    ("antennas", "users", "n", "c1", "order"),
    [(2, 2, 17, 0.31, 4), (4, 2, 16, None, 8), (3, 3, 19, -0.07, 2), (2, 1, 24, 0.0, 16), (4, 4, 16, None, 4)],
)
def test_every_solver_reaches_the_optimum_of_the_primal_problem(rng, antennas, users, n, c1, order, noise_var):
    waveform, channels, symbols = tr.Waveform(n, c1), ragged(rng, antennas, users, 4), points(rng, order, users, 2, n)
    problem = twins.stacked_matrix(waveform, channels, n + 16), symbols[:, 1].ravel(), order, users * noise_var
    least = twins.primal_slp(*problem)
    for solver in ("fast", "osqp", "socp"):
        precoder = tr.MultiUserPrecoder(waveform, order, solver)
        x = precoder.precode(channels, symbols, noise_var)
        assert (x.shape, precoder.unconverged) == ((antennas, 2, n), 0)
        assert (abs(x) ** 2).sum(axis=(0, 2)) == pytest.approx(n)
        assert abs(10 * np.log10(twins.cost_of(x[:, 1].ravel(), *problem) / least)) < 0.05


@pytest.mark.long
@pytest.mark.parametrize(("antennas", "users", "n"), [(2, 2, 64), (4, 2, 64), (4, 4, 32), (8, 8, 16)])
def test_the_fast_solver_is_within_a_twentieth_of_a_db_of_osqp(rng, antennas, users, n):
    waveform, losses = tr.Waveform(n), []
    fast, osqp = (tr.MultiUserPrecoder(waveform, 4, solver) for solver in ("fast", "osqp"))
    for noise_var in [0.0, 0.001, 0.01, 0.03, 0.1] * 6:
        channels, symbols = rays(rng, antennas, users), points(rng, 4, users, 1, n)
        channels[0] = scaled(channels[0], rng.choice([1, 0.3]))
        matrix = twins.stacked_matrix(waveform, channels)
        sent = (precoder.precode(channels, symbols, noise_var).ravel() for precoder in (fast, osqp))
        ours, best = (slp_cost(x, matrix @ x, symbols.ravel(), 4, users * noise_var) for x in sent)
        losses.append(10 * np.log10(ours / best))
    assert np.percentile(np.abs(losses), 95) < 0.05
    assert fast.unconverged == osqp.unconverged == 0


@pytest.mark.parametrize("noise_var", [0.0, 0.003])
def test_the_solvers_agree_on_qam_and_every_user_sees_one_gain(rng, noise_var):
    channels, symbols = rays(rng, 3, 2), rng.choice(tr.Qam16().points, (2, 3, 16))
    fast, osqp, socp = (
        tr.MultiUserPrecoder(SMALL, 16, solver, qam=True).precode(channels, symbols, noise_var)
        for solver in ("fast", "osqp", "socp")
    )
    assert (abs(fast) ** 2).sum() == pytest.approx(3 * 16)
    assert max(np.linalg.norm(x - socp) for x in (fast, osqp)) < 0.03 * np.linalg.norm(socp)
    heard = np.array([twins.stacked_matrix(SMALL, channels, 20 * j) @ fast[:, j].ravel() for j in range(3)])
    heard = heard.reshape(3, 2, 16).swapaxes(0, 1)
    arrived, wanted = coordinates(heard / inner_gain(heard, symbols)), coordinates(symbols)
    inner = abs(wanted) < 0.5
    assert abs(arrived - wanted)[inner].max() < 0.1
    assert (arrived / wanted)[~inner].min() > 0.9


@pytest.mark.parametrize(("antennas", "users"), [(2, 2), (4, 2), (4, 4), (8, 8)])
@pytest.mark.parametrize("noise_var", [0.01, 1e-4])
def test_the_steps_hardly_grow_with_the_users_or_their_spread_in_power(rng, antennas, users, noise_var):
    solver = AdmmSolver(waveform := tr.Waveform(), 4)

    def steps(antennas, users, weakest):
        first, *others = rays(rng, antennas, users)
        channel, noise, _ = normalised(waveform, [scaled(first, weakest), *others], noise_var)
        assert solver.solve(channel, points(rng, 4, users, 8, 64), users * noise, 80.0 * np.arange(8))[1].all()
        return solver.steps

    alone = np.mean([steps(1, 1, 1) for _ in range(40)])
    for weakest in (1, 0.1):
        assert np.mean([steps(antennas, users, weakest) for _ in range(8)]) < 1.5 * alone


@pytest.mark.parametrize("solver", ["fast", "osqp"])
def test_a_user_or_an_antenna_with_no_channel_is_left_out(rng, solver):
    channels, symbols, nothing = rays(rng, 2, 2), points(rng, 4, 3, 2, 16), tr.Paths(0, 4, 0)
    precoder = tr.MultiUserPrecoder(SMALL, 4, solver)
    x = precoder.precode([[nothing, *channels[0]], [nothing] * 3, [nothing, *channels[1]]], symbols)
    assert not x[0].any()
    assert abs(x[1:] - precoder.precode(channels, symbols[::2])).max() < 0.02
    assert precoder.unconverged == 0


def test_users_who_cannot_be_told_apart_fall_back_and_are_counted(rng):
    precoder, (row,) = tr.MultiUserPrecoder(SMALL), rays(rng, 2, 1)
    x = precoder.precode([row, row], points(rng, 4, 2, 3, 16))
    assert precoder.unconverged == 3
    assert (abs(x) ** 2).sum(axis=(0, 2)) == pytest.approx(16)


def test_one_instance_serves_any_size_in_any_order(rng):
    shared = tr.MultiUserPrecoder(waveform := tr.Waveform(17))
    for antennas, users, reach in [(1, 1, 15), (4, 4, 1), (3, 1, 9), (3, 3, 3), (1, 1, 0), (8, 5, 2), (1, 1, 15)]:
        problem = ragged(rng, antennas, users, reach), points(rng, 4, users, 3, 17), 0.01
        assert abs(shared.precode(*problem) - tr.MultiUserPrecoder(waveform).precode(*problem)).max() < 1e-6


def test_full_power_is_shared_by_the_antennas(rng):
    x = twins.complex_normal(rng, 3, 2, 16) * [[1], [5]]
    assert at_full_power(x) == pytest.approx(4 * x / np.linalg.norm(x, axis=(0, 2))[:, None])
    assert at_full_power(x, jointly=True) == pytest.approx(np.sqrt(32) * x / np.linalg.norm(x))


@pytest.mark.parametrize(
    ("paths", "shape", "message"),
    [
        (ONE, (1, 1, 16), "a Paths for each user and antenna"),
        ([ONE, ONE], (2, 1, 16), "a Paths for each user and antenna"),
        ([], (1, 1, 16), "a Paths for each user and antenna"),
        ([[ONE, None]], (1, 1, 16), "a Paths for each user and antenna"),
        ([[ONE, ONE], [ONE]], (2, 1, 16), "one has 2 and one 1"),
        ([[ONE], [ONE]], (2, 1, 16), r"more users \(2\) than antennas \(1\)"),
        ([[ONE, ONE]], (2, 1, 16), r"which is \(1, k, 16\)"),
        ([[ONE, ONE]], (1, 16), r"which is \(1, k, 16\)"),
        ([[ONE, tr.Paths(1, 5, 0)]], (1, 1, 16), "does not fit the prefix"),
        ([[tr.Paths(0, 0, 0)] * 2], (1, 1, 16), "the channel is zero"),
    ],
)
def test_bad_arguments_name_their_cause(paths, shape, message):
    with pytest.raises(ValueError, match=message):
        tr.MultiUserPrecoder(SMALL).precode(paths, np.ones(shape))


@pytest.mark.parametrize(("bursts", "rows", "antennas"), [(11, 1, 1), (3, 5, 2)])
@pytest.mark.parametrize("unbiased", [False, True])
def test_bursts_that_share_a_call_are_each_equalised_for_their_own_channel(bursts, rows, antennas, unbiased, rng):
    waveform, starts = tr.Waveform(24, prefix=6), 30.0 * np.arange(rows)
    shapes = rng.integers(1, 4, (bursts, antennas, 3)).tolist()
    channels = [
        [
            TapChannel(rng.uniform(-1, 1, lines), twins.complex_normal(rng, lines, width), first)
            for lines, width, first in own
        ]
        for own in shapes
    ]
    values, equaliser = twins.complex_normal(rng, bursts, antennas, rows, 24), MmseEqualiser(waveform, unbiased)
    alone = [equaliser.equalise(own, heard, 0.1, starts) for own, heard in zip(channels, values, strict=True)]
    stacker = Stacker()
    for link in (link for own in channels for link in own):
        stacker.add(link, (0.0, 1.0), 0.0)
    channel, scale = stacker.stack(antennas, 1)
    together = equaliser.equalise_stacked(channel, scale, np.hstack(values), 0.1 / scale**2, np.tile(starts, bursts))
    assert together == pytest.approx(np.vstack(alone), abs=1e-3)


@given(seed=st.integers(0, 2**32), users=st.integers(1, 3), antennas=st.integers(1, 4), room=st.integers(1, 40))
def test_the_stack_holds_each_link_filtered_scaled_trimmed_and_moved(seed, users, antennas, room):
    rng, stacker, times = np.random.default_rng(seed), Stacker(), np.linspace(2, 9, 7)
    expected = np.zeros((users, antennas, 7, 80), complex)
    for user in range(users):
        advance, links = rng.uniform(-5, 5), np.zeros((antennas, 7, 80), complex)
        for antenna in range(antennas):
            lines, width, first = rng.integers([1, 1, 2], [30, 40, 7]).tolist()
            taps = twins.complex_normal(rng, lines, width) * np.exp(-abs(np.arange(width) - width // 2))
            channel, gain = TapChannel(rng.uniform(-1, 1, lines), taps, first), complex(*rng.uniform(0.2, 2, 2))
            response = twins.complex_normal(rng, rng.choice([1, 5]))
            heard = np.array([np.convolve(row, response) for row in channel.at(times + advance)])
            profile, delays = np.mean(abs(heard) ** 2, axis=0), first - len(response) // 2 + np.arange(heard.shape[1])
            negligible = 0.01 * min(0.3, 0.1 * profile.sum())
            kept = (profile.cumsum() >= negligible) & (profile[::-1].cumsum()[::-1] >= negligible)
            stacker.add(channel, (2.0, 9.0), 0.3, response, gain, advance)
            links[antenna][:, delays[kept]] = gain * heard[:, kept]
        (delays,), strongest = links.any(axis=(0, 1)).nonzero(), (abs(links) ** 2).sum(axis=1).max(axis=0).argmax()
        width = min(np.ptp(delays) + 1, room)
        start = np.clip(strongest - width // 2, delays[0], delays[-1] + 1 - width)
        expected[user, ..., (room - width) // 2 :][..., :width] = links[..., start : start + width]
        assert stacker.fit(room) == (room - width) // 2 - start
    channel, scale = stacker.stack(users, antennas)
    assert np.sum(abs(channel.taps) ** 2) == pytest.approx(users)
    found = [[link.window(0, 80).at(times) for link in row] for row in channel.links(scale)]
    assert abs(found - expected).max() < 1e-9


@pytest.mark.parametrize(("n", "users", "width", "ridge"), [(256, 1, 9, 0.3), (201, 3, 4, 0.5), (256, 1, 6, 1e-4)])
def test_cutting_off_the_fill_leaves_the_dense_answer(n, users, width, ridge, rng):
    waveform = tr.Waveform(n)
    links = [
        [TapChannel(rng.uniform(-0.1, 0.1, 1), twins.complex_normal(rng, 1, width), 2) for _ in range(users)]
        for _ in range(users)
    ]
    (channel, _, _), inverse = normalised(waveform, links, 0.0), RegularisedInverse(waveform)
    values = twins.complex_normal(rng, users, 1, n)
    found, h = inverse.apply(channel, values, ridge, np.zeros(1)), channel.matrix(waveform, 0.0)
    expected = h.conj().T @ np.linalg.solve(h @ h.conj().T + ridge * np.eye(len(h)), values.ravel())
    assert np.linalg.norm(found.ravel() - expected) < 2e-4 * np.linalg.norm(expected)
    if ridge > 0.1:
        assert 0 < unpinned(inverse._workspace.band(channel)).fills[-1] < 0.7 * users * n
