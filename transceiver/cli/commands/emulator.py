"""afdm emulator"""

from transceiver.cli.options import Options
from transceiver.cli.output import note, save
from transceiver.settings.schema import FORMAT


def emulator(*, options: Options | None = None) -> int:
    """Serve two emulated radios until a run has ended. The channel, front end, seed and clock are set here."""
    from transceiver.runtime.emulator import EmulatorRun

    options = options or Options()
    settings = options.settings()
    run = EmulatorRun(settings)
    note(f"Serving two radios at --radio emulator:{run.address.removeprefix('tcp://')}")
    run.run()
    save(options.json, {"format": FORMAT, "source": "emulated", "settings": settings})
    return 0
