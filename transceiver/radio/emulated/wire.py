"""The messages between an emulated radio and the emulator.

Their samples come one antenna after another: in a second ZeroMQ frame, or as a `LocalConnection` carries them.
"""

import msgspec
from msgspec import Struct, field

from transceiver.radio.base import Event, RadioInfo, Tuning

VERSION = 5
MAX_SAMPLES = 1 << 24
"""In one message, of all antennas together."""


class SessionId(Struct, frozen=True):
    """The radios of one session give the same random `name`. Each `number` has channels and noise of its own."""

    name: int = 0
    number: int = 1


class Open(Struct, tag=True):
    """Repeated until it is answered. `role` is bs, or a UE's `end_name`. `invitation` is an `Invitation.name`."""

    version: int
    role: str
    tuning: Tuning
    session: SessionId = SessionId()
    invitation: int = 0


class Read(Struct, tag=True):
    start: int
    count: int


class Write(Struct, tag=True):
    """`made_s` is on the emulator's clock. It decides lateness, so that the emulator's own queue does not."""

    start: int
    made_s: float
    more: bool = False


class Gains(Struct, tag=True):
    tx_gain: float
    rx_gain: float


class Close(Struct, tag=True):
    """`for_now` asks the emulator to stay for another session."""

    for_now: bool = False


class StillCompiling(Struct, tag=True):
    """Either way: a process is compiling, so the wait for it starts afresh. `session` is a `SessionId.name`."""

    session: int = 0


class Ping(Struct, tag=True):
    """Needs no answer. The emulator learns from sending it whether a connection is still there."""


class Flush(Struct, tag=True):
    """The emulator sends it back, which shows that it has taken all the writes before it."""


class CounterReading(Struct):
    """Both counters, as `Radio.now` and `Radio.earliest` give them at `due_s` on the emulator's clock."""

    now: int
    earliest: int
    due_s: float
    sent_s: float


class Opened(Struct, tag=True):
    info: RadioInfo
    counters: CounterReading = field(name="moment")


class Samples(Struct, tag=True):
    """There may be more samples than were asked for. Over those, neither counter slips."""

    counters: CounterReading = field(name="moment")
    events: list[Event]


class Refused(Struct, tag=True):
    reason: str


Request = Open | Read | Write | Gains | Close | StillCompiling | Flush
Reply = Opened | Samples | Refused | StillCompiling | Ping | Flush

encode = msgspec.msgpack.Encoder().encode
decode_request = msgspec.msgpack.Decoder(Request).decode
decode_reply = msgspec.msgpack.Decoder(Reply).decode
