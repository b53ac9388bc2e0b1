"""afdm doctor"""

from transceiver.cli.options import Options
from transceiver.cli.output import check_before_transmitting, note, save


def doctor(*, options: Options | None = None) -> int:
    """Check the libraries, the kernels, this host's speed and, with --radio, a radio.

    It transmits nothing. With --transmit it also runs the transmit stream, with zeros, at the lowest gain.
    """
    from transceiver.radio.tuning import expected_source
    from transceiver.runtime.doctor import FORMAT, Doctor

    options = options or Options()
    settings = options.settings()
    if settings.radio.transmit:
        check_before_transmitting(settings)
    examiner, checks = Doctor(settings), []
    for check in examiner.checks():
        checks.append(check)
        print(
            f"{check.state:<8}{check.name:<17}{check.finding}" + f"\n{'':<25}{check.fix}" * bool(check.fix), flush=True
        )
    source = examiner.radio.source if examiner.radio else expected_source(settings)
    save(options.json, {"format": FORMAT, "source": source, "checks": checks, "radio": examiner.radio})
    failed = [check for check in checks if check.state == "failed"]
    for check in failed:
        note(f"{check.name}: {check.finding}. {check.fix}")
    return 1 if failed else 0
