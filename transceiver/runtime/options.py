"""What a run does besides counting errors. These are not settings: a result that is run again must not repeat them."""

from pathlib import Path

from msgspec import Struct
from msgspec.structs import replace

from transceiver.link.control.messages import Welcome
from transceiver.radio.base import Role


class RunOptions(Struct, frozen=True):
    """Paths and addresses, as the flags of the same names give them. `view` is the address of the view's feed."""

    view: str | None = None
    record: str | None = None
    send: str | None = None
    receive: str | None = None
    udp_in: tuple[str, int] | None = None
    udp_out: tuple[str, int] | None = None

    @property
    def udp(self) -> bool:
        return bool(self.udp_in or self.udp_out)

    def of(self, end: Role) -> "RunOptions":
        """One end's share in a loopback run, where data goes in at the BS and comes out at the UE."""
        return replace(self, receive=None, udp_out=None) if end == "bs" else replace(self, send=None, udp_in=None)

    def of_session(self, welcome: Welcome, has_recorded: bool = False) -> "RunOptions":
        """Sample counts start afresh in a session, so each but the first is recorded in a subfolder of its own."""
        if self.record is None or (welcome.number == 1 and not has_recorded):
            return self
        return replace(self, record=str(Path(self.record) / f"{welcome.run}-session-{welcome.number}"))


NO_OPTIONS = RunOptions()
