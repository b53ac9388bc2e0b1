"""The control link against lost, late and garbled messages, over real sockets."""

import math
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, closing

import msgspec
import pytest
from helpers import settings
from hypothesis import given
from hypothesis import strategies as st
from msgspec.structs import replace
from scripted_ue import ScriptedUe

from transceiver.link.control import messages, user_link
from transceiver.link.control import ue as ue_module
from transceiver.link.control.bs import BsControl
from transceiver.link.control.messages import (
    LAG,
    Break,
    Done,
    Goodbye,
    Hello,
    Ready,
    Reports,
    Start,
    Tick,
    Welcome,
)
from transceiver.link.control.ue import UeControl
from transceiver.metrics.records import BurstCounts, Levels, UeReport
from transceiver.metrics.result import Diagnosis
from transceiver.metrics.run_statistics import cut_short
from transceiver.radio.base import RadioInfo
from transceiver.support.errors import LinkError, SessionLost

SETTINGS = settings(control__address="127.0.0.1:0", run__timeout=600, run__wait=60)
RADIO = RadioInfo("emulated", "ue", True, True, 0, 0)
WHY = Diagnosis("control", "why")
SAMPLES = [
    Hello(7, 1),
    Ready(RADIO),
    Start(3, True),
    Tick(9, -4),
    Reports([UeReport(9, True, levels=Levels(0.5, 0.01, 0), downlink=BurstCounts(3, 4000, 0.1))]),
    Done(),
    Break(WHY),
    Goodbye(WHY),
]
values = st.recursive(
    st.none() | st.booleans() | st.integers(-(2**63), 2**64 - 1) | st.floats() | st.text(max_size=5) | st.binary(),
    lambda inner: st.lists(inner, max_size=4) | st.dictionaries(st.text(max_size=5), inner, max_size=3),
    max_leaves=6,
)


@pytest.mark.parametrize("message", SAMPLES)
def test_no_changed_bit_and_no_cut_passes_for_a_message(message):
    data = messages.encode(2**61 + 5, message)
    assert messages.decode(data) == (2**61 + 5, message)
    for bit in range(8 * len(data)):
        changed = bytearray(data)
        changed[bit // 8] ^= 1 << bit % 8
        assert messages.decode(bytes(changed)) is None
    assert [messages.decode(data[:length]) for length in range(len(data))] == [None] * len(data)


@pytest.mark.long
@given(st.binary(max_size=200) | values.map(msgspec.msgpack.encode))
def test_any_bytes_are_garbled_or_of_another_version(data):
    try:
        assert messages.decode(data) is None
    except messages.VersionError:
        assert msgspec.msgpack.decode(data)[0] != messages.VERSION


@given(st.sampled_from([*SAMPLES, Welcome(SETTINGS)]), st.data())
def test_a_field_of_any_value_gives_a_message_of_that_kind_or_none(message, data):
    fields = msgspec.to_builtins(message)
    fields[data.draw(st.sampled_from(sorted(set(fields) - {"type"} or {"other"})))] = data.draw(values)
    decoded = messages.decode(messages.encode(1, fields))
    assert decoded is None or type(decoded[1]) is type(message)


@pytest.fixture
def stack():
    with ExitStack() as stack:
        yield stack


def listening(stack, timeout_s=600):
    bs = stack.enter_context(closing(BsControl(replace(SETTINGS, run=settings(run__timeout=timeout_s).run))))
    return bs, stack.enter_context(closing(ScriptedUe(bs.address)))


def open_session(bs, ue, attempt):
    ue.say(0, Hello(1, attempt))
    bs.welcome([Welcome(SETTINGS)])
    session, welcome = ue.hear(Welcome)
    assert welcome.answers == Hello(1, attempt)
    bs.links[0].start(Start(0, True))
    return session


def test_messages_of_an_earlier_session_change_nothing(stack):
    bs, ue = listening(stack)
    old = open_session(bs, ue, 1)
    bs.break_off(WHY)
    new = open_session(bs, ue, 2)
    assert new != old
    ue.say(old, UeReport(500), Break(WHY), Goodbye(WHY), Hello(1, 1))
    ue.say(new, UeReport(0), UeReport(0), UeReport(2), UeReport(1), UeReport(3))
    assert [report.frame for report in bs.links[0].due(3 + LAG, lockstep=True)] == [0, 2, 3]
    assert ue.hear(Break)[0] == old


def test_a_new_attempt_of_the_ue_ends_its_session(stack):
    bs, ue = listening(stack)
    open_session(bs, ue, 1)
    ue.say(0, Hello(1, 2))
    with pytest.raises(SessionLost, match="has left the session"):
        bs.links[0].due(LAG, lockstep=True)


def test_a_closed_connection_is_noticed_without_waiting_for_the_timeout(stack):
    def frames():
        for frame in range(6000):
            bs.send(Tick(frame, 0))
            bs.links[0].due(0, lockstep=False)
            time.sleep(0.01)

    bs, ue = listening(stack)
    open_session(bs, ue, 1)
    ue.close()
    with pytest.raises(SessionLost, match="connection has closed"):
        frames()


@pytest.mark.parametrize("leaver", ["bs", "ue"])
def test_it_is_noticed_too_by_an_end_that_waits_in_lock_step(stack, leaver):
    run = settings(run__timeout=60).run
    bs = stack.enter_context(closing(BsControl(replace(SETTINGS, run=run))))
    ue = stack.enter_context(closing(UeControl(bs.address, run)))
    with ThreadPoolExecutor(1) as pool:
        ready = pool.submit(lambda: (ue.hello(), ue.ready(RADIO)))
        bs.welcome([Welcome(SETTINGS)])
        bs.await_ready()
        bs.links[0].start(Start(0, True))
        ready.result()
    gone, waiting = (bs, ue) if leaver == "bs" else (ue, bs.links[0])
    gone.close()
    with pytest.raises(SessionLost, match="connection has closed"):
        waiting.due(LAG, lockstep=True)


def test_a_ue_that_talks_but_has_lost_count_cannot_hold_the_run(stack):
    def frames():
        for frame in range(6000):
            ue.say(session, UeReport(10**9 + frame))
            bs.links[0].due(frame, lockstep=False)
            time.sleep(0.01)

    bs, ue = listening(stack, timeout_s=1)
    session = open_session(bs, ue, 1)
    with pytest.raises(SessionLost, match=r"lost count|silent"):
        frames()


@pytest.mark.long
def test_the_final_result_is_repeated_until_the_ue_confirms_it(stack):
    bs, ue = listening(stack)
    session = open_session(bs, ue, 1)
    ue.say(0, Hello(1, 2))
    bs.finish(cut_short(SETTINGS, None, WHY))
    assert [ue.hear(messages.Summary)[0] for _ in range(2)] == [session] * 2


def test_a_ue_that_is_turned_away_cannot_end_the_run(stack):
    bs, first = listening(stack)
    second = stack.enter_context(closing(UeControl(bs.address, SETTINGS.run)))
    session = open_session(bs, first, 1)

    def knock():
        for _ in range(2):  # The second refusal shows that the BS has dealt with the goodbye before it.
            with pytest.raises(LinkError, match="a UE already"):
                second.hello()
            second.leave(WHY)

    with ThreadPoolExecutor(1) as pool:
        knocking, frame = pool.submit(knock), 0
        while not knocking.done():
            first.say(session, UeReport(frame))
            assert [report.frame for report in bs.links[0].due(frame + LAG, lockstep=True)] == [frame]
            frame += 1
            time.sleep(0.01)
        knocking.result()


def test_ticks_and_reports_go_in_batches_and_take_effect_at_their_frames(stack, monkeypatch):
    for module in (ue_module, user_link):
        monkeypatch.setattr(module, "MAX_HOLD_S", math.inf)
    bs = stack.enter_context(closing(BsControl(SETTINGS)))
    ue = stack.enter_context(closing(UeControl(bs.address, SETTINGS.run)))
    with ThreadPoolExecutor(1) as pool:
        ready = pool.submit(lambda: (ue.hello(), ue.ready(RADIO)))
        bs.welcome([Welcome(SETTINGS)])
        bs.await_ready()
        bs.links[0].start(Start(0, True), lockstep=True)
        ready.result()
    sent, encode, advance = [], messages.encode, 0
    monkeypatch.setattr(messages, "encode", lambda session, message: sent.append(message) or encode(session, message))
    for frame in range(60):
        due = bs.links[0].exchange(Tick(frame, 7 * (frame >= 22)))
        assert [report.frame for report in due] == [frame - LAG] * (frame >= LAG)
        for tick in ue.due(frame, lockstep=True):
            advance = tick.advance
        assert advance == 7 * (frame >= 22 + LAG)
        ue.report(UeReport(frame, beacon=frame != 33))
    assert [message.reports[-1].frame for message in sent if isinstance(message, Reports)].count(33) == 1
    assert len(sent) < 45
