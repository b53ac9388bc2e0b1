"""Start the live view's process for a command, and keep it told of the run."""

import contextlib
import subprocess

from msgspec.structs import replace

from transceiver.metrics.result import Diagnosis, Result, ongoing
from transceiver.radio.tuning import expected_source
from transceiver.runtime.process import spawn
from transceiver.settings.schema import Settings
from transceiver.support.errors import LinkError
from transceiver.view.feed import Feed, Status, encode

# The view has a low priority, so a busy host can keep it waiting for seconds.
_LONGEST_END_S = 20.0


class Viewer:
    """Serves on `port`, or on a free one if that is taken.

    Attributes:
        url: of the page.
        address: where the ends send their updates.
    """

    def __init__(self, command: str, settings: Settings, port: int) -> None:
        self._process = spawn("transceiver.view.server", str(port))
        assert self._process.stdout is not None
        if len(addresses := self._process.stdout.readline().decode().split()) != 2:
            self._process.communicate()
            raise LinkError("output", "the live view did not start. Leave out --view, or install afdm again.")
        self.url, self.address = addresses
        self._feed, self._status = Feed(self.address), Status(command, "starting", expected_source(settings), settings)
        self._feed.send(self._status)

    def show(self, result: Result) -> None:
        trouble = result.diagnosis
        if not trouble and (outage := ongoing(result.outages)):
            trouble = Diagnosis(outage.stage, f"{outage.message} Linking up again.")
        self._status = Status(self._status.command, "running", result.source, result.settings, result, trouble)
        self._feed.send(self._status)

    def close(self, trouble: Diagnosis | None = None) -> None:
        """Leave the page with the run's end, and stop the process."""
        last = replace(self._status, state="ended", trouble=trouble or self._status.trouble)
        with contextlib.closing(self._feed), self._process, contextlib.suppress(subprocess.TimeoutExpired):
            try:
                self._process.communicate(encode(last), _LONGEST_END_S)
            finally:
                self._process.kill()
