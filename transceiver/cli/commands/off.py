"""afdm off"""

from transceiver.cli.options import Options
from transceiver.cli.output import save
from transceiver.settings.schema import FORMAT
from transceiver.support import signals


def off(*, options: Options | None = None) -> int:
    """Silence the radio that --radio names, such as after its program was killed."""
    from transceiver.radio.hardware.radio import silence
    from transceiver.runtime.radios import open_driver

    options = options or Options()
    settings = options.settings(checked=False)
    driver = open_driver(settings)
    with signals.shielded():
        silence(driver, settings.radio.device)
    identity = driver.identity
    print(f"{identity.model} {identity.serial} is silent.")
    source = "emulated" if identity.virtual else "hardware"
    save(options.json, {"format": FORMAT, "source": source, "serial": identity.serial, "silent": True})
    return 0
