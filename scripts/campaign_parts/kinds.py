"""Each kind of fault: a function that injects it into a running rack, and undoes it."""

import resource
import signal
import time
from collections.abc import Callable
from functools import partial

import msgspec
import numpy as np
import zmq

from campaign_parts.rack import HANG_S, ROLES, TIMEOUT_S, Breach, Rack

Fault = Callable[[Rack], None]


def _await_muting(rack: Rack, victim: str) -> None:
    """While the victim is away, every other radio that has sent anything must be closed."""

    def muted() -> bool:
        latest = [radios[-1] for role in ("bs", "ue") if role != victim and (radios := rack.radio.antennas(role))]
        return all(radio.closed or not radio.bursts for radio in latest)

    rack.until(muted, f"live transmitter: a radio stayed open without the {victim}")


def _restart(number: int, victim: str, rack: Rack) -> None:
    process = rack.current.pop(victim)
    process.note_children()
    # Until it has set up its handlers, any signal is as sudden as a kill.
    process.killed = number == signal.SIGKILL or not process.stderr
    process.handle.send_signal(number)
    process.wait()
    try:
        if rack.rng.random() < 0.5:
            _await_muting(rack, victim)
    finally:
        rack.start(victim)


def _pause(victim: str, rack: Rack) -> None:
    handle = rack.current[victim].handle
    handle.send_signal(signal.SIGSTOP)
    try:
        if rack.rng.random() < 0.5:
            _await_muting(rack, victim)
        time.sleep(rack.rng.uniform(0, TIMEOUT_S))
    finally:
        handle.send_signal(signal.SIGCONT)


def _harm_messages(harm: str, rack: Rack) -> None:
    """Half the time, and always for stale messages, this lasts through the handshake of a new session."""
    tap = rack.control
    assert tap is not None
    try:
        if harm == "stale" or rack.rng.random() < 0.5:
            rack.await_link(1)
            tap.harm, tap.share = "drop", 1.0
            _await_muting(rack, "control link")
        tap.harm, tap.share, tap.harmed = harm, rack.rng.uniform(0.1, 0.35), 0
        rack.await_link(15)
        rack.until(lambda: tap.harmed >= 10, "hang: no control messages pass")
    finally:
        tap.harm = ""


def _turned_away(command: str, words: str, rack: Rack) -> None:
    rack.await_link(1)
    second = rack.launch(command, *rack.words(command))
    rack.until(lambda: second.handle.poll() is not None, f"hang: a second {command} was not turned away")
    if second.wait() != 1 or words not in "".join(second.stderr):
        raise Breach(f"a second {command} was not told {words!r}")


def _other_version(rack: Rack) -> None:
    with zmq.Context() as context, context.socket(zmq.DEALER) as stranger:
        stranger.linger = 0
        stranger.connect(f"tcp://{rack.bs_address}")
        stranger.send(msgspec.msgpack.encode((99, 0, {"type": "Hello"})))
        rack.until(lambda: stranger.poll(0), "hang: a peer of another version got no answer")
        if b"version 99" not in stranger.recv():
            raise Breach("a peer of another version was not told so")


def _with_nan(samples: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    return np.where(rng.random(len(samples)) < rng.choice([1e-3, 0.1, 1]), rng.choice([np.nan, np.inf, 1e30]), samples)


def _clipped(samples: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    return np.clip(rng.choice([20, 1000]) * samples.view(np.float32), -1, 1).astype(np.float32).view(np.complex64)


_SIGNALS: dict[str, Callable[[np.ndarray, np.random.Generator], np.ndarray]] = {
    "silence": lambda samples, rng: np.zeros_like(samples),
    "noise": lambda samples, rng: 0.1 * rng.standard_normal(2 * len(samples)).view(complex),
    "tone": lambda samples, rng: 0.5 * np.exp(2j * np.pi * rng.random() * np.arange(len(samples))),
    "clipping": _clipped,
    "nan": _with_nan,
    # Two equal paths, two AFDM samples apart at an oversampling of 4, cancel on two subcarriers.
    "null": lambda samples, rng: (samples - np.roll(samples, 8)) / np.sqrt(2),
}


def _feed(name: str, rack: Rack) -> None:
    rack.await_link(40)
    role, rng = rack.rng.choice(["bs", "ue"]), np.random.default_rng(rack.rng.getrandbits(32))

    def frames() -> int:
        return sum(radio.reads for radio in rack.radio.antennas("bs"))

    until = frames() + rack.rng.randint(3, 25)
    rack.radio.tamper[role] = partial(_SIGNALS[name], rng=rng)
    try:
        rack.until(lambda: frames() >= until, "hang: the frames stopped")
    finally:
        rack.radio.tamper.clear()
    rack.await_link(40)


def _fill_the_disk(rack: Rack) -> None:
    """No file of one end can grow beyond a few bytes."""
    rack.await_link(40)
    rack.stopped_early = True
    resource.prlimit(rack.current[rack.rng.choice(["bs", "ue"])].handle.pid, resource.RLIMIT_FSIZE, (100, 100))


def _make_read_only(rack: Rack) -> None:
    rack.await_link(40)
    rack.stopped_early = True
    rack.out.chmod(0o555)
    late = rack.launch("loopback")
    if late.wait() != 2 or "cannot write" not in "".join(late.stderr):
        raise Breach("a run that could not write its result was started")


def _ctrl_c(rack: Rack) -> None:
    rack.await_link(rack.rng.randint(1, 40))
    rack.stopped_early = True
    rack.current[rack.rng.choice(["bs", "ue"])].handle.send_signal(signal.SIGINT)


def _kill_in_loopback(rack: Rack) -> None:
    """Beside the rack's own run: `afdm loopback`, or one of its children."""
    loopback, deadline = rack.launch("loopback", "--frames=1000000"), time.monotonic() + HANG_S
    while len(loopback.children) < len(ROLES) and time.monotonic() < deadline:
        loopback.note_children()
        time.sleep(0.02)
    time.sleep(rack.rng.uniform(0, 5))
    victim = rack.rng.choice([loopback.handle, *sorted(loopback.children, key=lambda child: child.pid)])
    loopback.killed = victim is loopback.handle
    victim.kill()
    if loopback.wait() != 1 and not loopback.killed:
        raise Breach("a loopback run did not fail when its child died")


PROCESS: dict[str, Fault] = {
    **{f"kill {role}": partial(_restart, signal.SIGKILL, role) for role in ROLES},
    **{f"terminate {role}": partial(_restart, signal.SIGTERM, role) for role in ROLES},
    **{f"pause {role}": partial(_pause, role) for role in ROLES},
}
MESSAGE: dict[str, Fault] = {
    f"{harm} messages": partial(_harm_messages, harm) for harm in ("drop", "delay", "repeat", "garble", "stale")
}
STRANGER: dict[str, Fault] = {
    "second ue": partial(_turned_away, "ue", "a UE already"),
    "busy control port": partial(_turned_away, "bs", "cannot listen"),
    "busy radio port": partial(_turned_away, "emulator", "cannot listen"),
    "other version": _other_version,
}
SIGNAL: dict[str, Fault] = {name: partial(_feed, name) for name in _SIGNALS}
LAST: dict[str, Fault] = {
    "full disk": _fill_the_disk,
    "read-only folder": _make_read_only,
    "ctrl-c": _ctrl_c,
    "kill in loopback": _kill_in_loopback,
}
"""A trial takes no further fault after one of these."""
ALL = PROCESS | MESSAGE | STRANGER | SIGNAL | LAST
