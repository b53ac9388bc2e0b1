"""What the commands show: progress on standard error, and a result on standard output."""

import sys
import time
from pathlib import Path
from types import TracebackType
from typing import TYPE_CHECKING, Any

import msgspec
from rich.console import Console
from rich.table import Table

from transceiver.errors import LinkError
from transceiver.files import write_json
from transceiver.settings.addresses import is_hardware
from transceiver.settings.schema import ENDLESS

if TYPE_CHECKING:
    from transceiver.link.result import Direction, Result
    from transceiver.settings.schema import Settings
    from transceiver.traffic.counts import Data

STARTING = "Starting. The first run compiles its kernels, which takes about half a minute."
_warned: set[str] = set()


def note(text: str) -> None:
    """A line for the user, on standard error."""
    print(f"afdm: {text}", file=sys.stderr, flush=True)


def check_before_transmitting(settings: "Settings") -> None:
    """Raise InputError unless the radio may transmit, and give any warning while there is time to stop."""
    from transceiver.run.radios import radio_warnings, require_leave_to_transmit

    require_leave_to_transmit(settings)
    for warning in radio_warnings(settings):
        _warn_once(warning)


def _warn_once(warning: str) -> None:
    if warning not in _warned:
        _warned.add(warning)
        note(f"warning: {warning}")


def print_table(header: list[str], rows: list[list[str]], numbers: bool = True) -> None:
    """Plain columns on standard output. With `numbers`, all but the first are set to the right."""
    table = Table(box=None, pad_edge=False, show_header=any(header))
    for index, title in enumerate(header):
        table.add_column(title, justify="right" if numbers and index else "left", overflow="fold")
    for row in rows:
        table.add_row(*row)
    Console(markup=False, highlight=False, emoji=False, width=None if sys.stdout.isatty() else 200).print(table)


def save(path: Path | None, value: Any) -> None:
    """Write JSON if it was asked for. If that fails, print it, so that nothing is lost."""
    if path is None:
        return
    try:
        write_json(path, value)
    except OSError as error:
        print(msgspec.json.encode(value).decode())
        raise LinkError("output", f"cannot write {path}: {error.strerror}. Its JSON is on standard output.") from None


class Progress:
    """One status line on a terminal. In a log, a line every few seconds."""

    def __init__(self, text: str = STARTING) -> None:
        console = Console(stderr=True, markup=False, highlight=False)
        self._status = console.status(text, refresh_per_second=4) if console.is_terminal else None
        self._logged, self._text, self._down = time.monotonic(), text, False

    def __enter__(self) -> "Progress":
        if self._status:
            self._status.start()
        else:
            note(self._text)
        return self

    def __exit__(
        self, kind: type[BaseException] | None, error: BaseException | None, trace: TracebackType | None
    ) -> None:
        if self._status:
            self._status.stop()

    def say(self, text: str) -> None:
        """Show what is going on."""
        if self._status:
            self._status.update(text)
        elif time.monotonic() - self._logged > 3:
            self._logged = time.monotonic()
            note(text)

    def show(self, result: "Result") -> None:
        """Show a run's counts so far, and each of its warnings once."""
        for warning in result.notes:
            _warn_once(warning)
        outage = result.outages[-1] if result.outages and result.outages[-1].duration_s is None else None
        if outage and not self._down:
            note(f"the link is down: {outage.message} The radio has been silenced, and a new session is awaited.")
        elif self._down and not outage and result.frames.planned:
            note("the link is up again.")
        self._down = bool(outage) or (self._down and not result.frames.planned)
        if outage:
            self.say("Linking up again.")
            return
        frames, asked = result.frames, result.settings.run.frames
        counts = f"Frame {frames.planned}{f' of {asked}' * (asked != ENDLESS)}, "
        counts += f"{frames.lost} lost, downlink BER {_ber(result.downlink)}"
        if result.data and (file := result.data.file):
            counts += f", {file.acknowledged:,} of {file.size:,} bytes"
        self.say(counts if frames.planned else "Bringing the link up.")


def finish(result: "Result", path: Path | None) -> int:
    """Write and print a run's result, and return the exit status."""
    try:
        save(path, result)
    finally:
        if result.frames.planned:
            _print_result(result)
    for warning in result.notes:
        _warn_once(warning)
    for role, radio in result.radios.items():
        if lost := {name: count for name, count in radio.details.get("losses", {}).items() if count}:
            counts = ", ".join(f"{name.replace('_', ' ')}: {count}" for name, count in lost.items())
            note(f"warning: the {role.upper()}'s radio reports {counts}.")
    return exit_status(result)


def exit_status(result: "Result") -> int:
    """Print the diagnosis, if there is one."""
    if result.diagnosis is None:
        return 0
    note(f"{result.diagnosis.stage}: {result.diagnosis.message}")
    return 130 if result.diagnosis.stage == "interrupted" else 1


def _figure(value: float | None, form: str) -> str:
    return "-" if value is None else format(value, form)


def _ber(direction: "Direction") -> str:
    if direction.bits and not direction.errors:
        return f"< {direction.ber_ci95[1]:.1e}"
    return _figure(direction.ber, ".2e")


def _origin(result: "Result") -> str:
    if result.source != "replay":
        return f"{result.source.capitalize()} link"
    return f"Replay of {next((radio.source for radio in result.radios.values()), 'outside')} samples"


def _print_data(data: "Data") -> None:
    for name, packets in (("Downlink", data.downlink), ("Uplink", data.uplink)):
        print(
            f"{name} packets: {packets.packet_errors} of {packets.packets} failed "
            f"({_figure(packets.packet_error_rate, '.1%')}), {packets.corrected_bytes} bytes corrected, "
            f"{packets.payload_bytes:,} bytes of payload"
        )
    if file := data.file:
        state = "arrived whole" if file.whole else "not confirmed"
        print(f"File: {state}, {file.acknowledged:,} of {file.size:,} bytes, {file.retransmitted} packets sent again")
    for end, udp in data.udp.items():
        print(
            f"UDP at the {end.upper()}: {udp.taken} datagrams in ({udp.dropped} dropped), "
            f"{udp.delivered} out ({udp.undeliverable} more had no taker)"
        )


def _print_result(result: "Result") -> None:
    settings, frames, turnaround = result.settings, result.frames, result.timing.turnaround_ms
    link, channel = settings.link, settings.channel
    solver = f" ({link.solver} solver)" if link.precoder in ("rslp", "slp") else ""
    print(
        f"{_origin(result)}: {link.modulation}, N = {settings.waveform.subcarriers}, "
        f"{link.estimator} estimator, {link.precoder} precoder{solver}, {1e3 * link.lead:g} ms lead"
    )
    for role, radio in result.radios.items():
        if "model" in radio.details:
            print(
                f"{role.upper()} radio: "
                f"{'virtual ' * radio.details['virtual']}{radio.details['model']} {radio.serial}, "
                f"gain {radio.tx_gain:g} dB to send and {radio.rx_gain:g} dB to receive"
            )
    if result.imposed_channel:
        print(
            f"Channel imposed by the BS: {result.imposed_channel}, {3.6 * channel.speed:.4g} km/h, "
            f"{channel.snr:g} dB, seed {settings.run.seed}"
        )
    elif result.radios and not is_hardware(settings.radio.device):
        print(
            f"Channel: {channel.profile}, {3.6 * channel.speed:.4g} km/h, {channel.snr:g} "
            f"dB, {channel.frontend} front end, seed {settings.run.seed}"
        )
    print()
    print_table(
        ["", "BER", "95% interval", "errors", "bits", "SNR dB", "EVM dB", "kbit/s"],
        [
            [
                name,
                _ber(d),
                "{:.1e} to {:.1e}".format(*d.ber_ci95),
                str(d.errors),
                str(d.bits),
                _figure(d.snr_db, ".1f"),
                _figure(d.evm_db, ".1f"),
                f"{d.goodput_bps / 1e3:.0f}",
            ]
            for name, d in (("downlink", result.downlink), ("uplink", result.uplink))
            if d.ber_all is not None
        ],
    )
    print(
        f"\nFrames: {frames.planned} planned, {frames.delivered} delivered, "
        f"{frames.lost} lost ({frames.late} late), {frames.fallback} fallback"
    )
    if result.outages:
        down_s = sum(outage.duration_s or 0 for outage in result.outages)
        print(f"Outages: {len(result.outages)}, for {down_s:.1f} s in all; {result.sessions} sessions")
    for run in result.earlier_runs:
        print(
            f"Apart from these, under a BS that went away: {run.frames.planned} planned, "
            f"{run.frames.lost} lost, downlink BER {_ber(run.downlink)}"
        )
    if result.data:
        _print_data(result.data)
    if result.prediction.error_db is not None:
        print(
            f"Prediction: expected error {result.prediction.error_db:.1f} dB, "
            f"{result.prediction.unpredictable} frames unpredictable"
        )
    for end, sent in result.transmit.items():
        if sent.papr_db is not None:
            print(
                f"{end.upper()} transmitter: PAPR {sent.papr_db:.1f} dB, out of band "
                f"{sent.out_of_band_db:.0f} dB, {sent.clipped} samples clipped"
            )
    times = ", ".join(f"{name} {_figure(getattr(turnaround, name), '.2f')}" for name in ("p50", "p99", "max"))
    if result.source != "replay":
        print(f"Speed: {_figure(result.timing.realtime_factor, '.2f')} x real time; turnaround in ms: {times}")
    if result.audit.symbols:
        print(
            f"Audit: {result.audit.loss_db_p95:.3f} dB from OSQP's optimum at p95, over {result.audit.symbols} symbols"
        )
