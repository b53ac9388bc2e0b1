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

            self.capture = Capture(Path(options.record), end, settings, radio)
            self.radio = self.capture.radio
        probe = Probe(options.view, end, settings, diagnose) if options.view else None
        self.observers = [observer for observer in (probe, self.capture) if observer]

    def close(self) -> None:
        """Raises LinkError if the recording could not be written to its end."""
        for observer in self.observers:
            observer.close()
