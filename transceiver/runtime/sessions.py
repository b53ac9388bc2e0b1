"""What both ends do around one session: hold a radio for it, and name its recording."""

from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager
from pathlib import Path

from msgspec.structs import replace

from transceiver.link.control.messages import Welcome
from transceiver.link.user_equipment import compile_radio_path
from transceiver.radio.base import Radio, Role
from transceiver.radio.emulated.client import EmulatedRadio
from transceiver.radio.emulated.wire import SessionId
from transceiver.radio.tuning import tuning_of
from transceiver.runtime.options import RunOptions
from transceiver.runtime.radios import open_radio
from transceiver.settings.phy_config import phy_config
from transceiver.settings.schema import Settings
from transceiver.support import signals
from transceiver.support.errors import LinkError, SessionLost


@contextmanager
def radio_faults_lose_the_session(enabled: bool = True) -> Iterator[None]:
    """A radio that has worked may work again once it has been closed and opened."""
    try:
        yield
    except LinkError as error:
        if enabled and error.stage == "radio":
            raise SessionLost("radio", str(error)) from None
        raise


@contextmanager
def session_radio(
    settings: Settings, role: Role, session: SessionId, meanwhile: Callable[[], None], has_worked: bool
) -> Iterator[Radio]:
    """The radio, which is silenced however the session ends. `meanwhile` is called while an emulator is awaited."""
    compile_radio_path(phy_config(settings))
    with radio_faults_lose_the_session(has_worked):
        radio = open_radio(settings, role, tuning_of(settings), session, meanwhile)
    with closing(radio):
        try:
            yield radio
        except (SessionLost, KeyboardInterrupt) as error:
            if isinstance(radio, EmulatedRadio):
                radio.close(for_now=isinstance(error, SessionLost) or signals.stopped_by_the_system())
            raise


def session_options(options: RunOptions, welcome: Welcome, has_recorded: bool) -> RunOptions:
    """Sample counts start afresh in a session, so each but the first has a subfolder, with one name at both ends."""
    if options.record is None or (welcome.number == 1 and not has_recorded):
        return options
    return replace(options, record=str(Path(options.record) / f"{welcome.run}-session-{welcome.number}"))
