"""The live view and the recorder at one end, as far as the run's options ask for them."""

from collections.abc import Callable
from pathlib import Path

from transceiver.metrics.result import Diagnosis
from transceiver.radio.base import Radio, Role
from transceiver.runtime.options import RunOptions
from transceiver.settings.schema import Settings
from transceiver.view.feed import Probe


class Instruments:
    """The end must use `radio`, and show its records to `observers`."""

    def __init__(
        self,
        options: RunOptions,
        end: Role,
        settings: Settings,
        radio: Radio,
        diagnose: Callable[[], Diagnosis | None] | None = None,
    ) -> None:
        self.capture, self.radio = None, radio
        if options.record:
            from transceiver.recording.capture import Capture  # slow to import

            self.capture = Capture(Path(options.record), end, settings, radio, options.record_transmitted)
            self.radio = self.capture.radio
        users = range(settings.link.users) if end == "bs" else [settings.link.user or 0]
        # The diagnosis covers all users, so one probe is enough to ask for it.
        probes = [Probe(options.view, end, settings, n, None if n else diagnose) for n in users if options.view]
        self.observers: list[Probe | Capture] = [*probes, *([self.capture] if self.capture else [])]

    def close(self) -> None:
        """Raises LinkError if the recording could not be written to its end."""
        for observer in self.observers:
            observer.close()
