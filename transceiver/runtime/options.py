"""What a run does besides counting errors. These are not settings: a result that is run again must not repeat them."""

from pathlib import Path

from msgspec import Struct
from msgspec.structs import replace

from transceiver.link.control.messages import Welcome


class Traffic(Struct, frozen=True):
    """One user's files and sockets, as the flags of the same names give them."""

    send: str | None = None
    receive: str | None = None
    udp_in: tuple[str, int] | None = None
    udp_out: tuple[str, int] | None = None

    @property
    def udp(self) -> bool:
        return bool(self.udp_in or self.udp_out)


class RunOptions(Struct, frozen=True):
    """`view` is the address of the view's feed. `traffic` has an entry for each user, and at a UE only its own.

    With `record_transmitted` the recording keeps what was sent too.
    """

    view: str | None = None
    record: str | None = None
    traffic: tuple[Traffic, ...] = ()
    record_transmitted: bool = False

    @property
    def sends_files(self) -> bool:
        return any(each.send for each in self.traffic)

    @property
    def udp(self) -> bool:
        return any(each.udp for each in self.traffic)

    def traffic_of(self, index: int) -> Traffic:
        return self.traffic[index] if self.traffic else Traffic()

    def of_bs(self) -> "RunOptions":
        """The BS's share in a loopback run, where data goes in at the BS and comes out at the UEs."""
        return replace(self, traffic=tuple(replace(each, receive=None, udp_out=None) for each in self.traffic))

    def of_ue(self, user: int) -> "RunOptions":
        """One UE's share in a loopback run."""
        return replace(self, traffic=(replace(self.traffic_of(user), send=None, udp_in=None),))

    def of_session(self, welcome: Welcome, has_recorded: bool = False) -> "RunOptions":
        """Sample counts start afresh in a session, so each but the first is recorded in a subfolder of its own.

        So is the first, at a UE that `has_recorded` another run.
        """
        if self.record is None or (welcome.number == 1 and not has_recorded):
            return self
        return replace(self, record=str(Path(self.record) / f"{welcome.run}-session-{welcome.number}"))


NO_OPTIONS = RunOptions()
