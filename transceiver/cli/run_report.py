"""The end of a run: its result as a file and as text, and its exit status."""

from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING

from msgspec.structs import replace

from transceiver.cli.output import note, print_table, printed_warnings, save, warn_once
from transceiver.phy.parameters import precoder_traits
from transceiver.support.addresses import is_hardware
from transceiver.support.files import is_stream

if TYPE_CHECKING:
    from transceiver.metrics.result import Direction, Frames, Result, Slots
    from transceiver.traffic.counts import Data, Datagrams


def finish(result: "Result", path: Path | None) -> int:
    """Write and print a run's result, and return the exit status."""
    from transceiver.cli.checkpoint import keep_earlier

    result = replace(result, notes=list(dict.fromkeys(printed_warnings + result.notes)))
    try:
        if path and not (result.frames.planned or is_stream(path)):
            keep_earlier(path)
        save(path, result)
    finally:
        if result.frames.planned:
            _print_result(result)
    for warning in result.notes:
        warn_once(warning)
    return exit_status(result)


def exit_status(result: "Result") -> int:
    """Print the diagnosis, if there is one."""
    if result.diagnosis is None:
        return 0
    note(f"{result.diagnosis.stage}: {result.diagnosis.message}")
    return 130 if result.diagnosis.stage == "interrupted" else 1


def _figure(value: float | None, form: str) -> str:
    return "-" if value is None else format(value, form)


def ber_text(direction: "Direction") -> str:
    """With no errors, the upper bound."""
    if direction.bits and not direction.errors:
        return f"< {direction.ber_ci95[1]:.1e}"
    return _figure(direction.ber, ".2e")


def _origin(result: "Result") -> str:
    if result.source != "replay":
        return f"{result.source.capitalize()} link"
    return f"Replay of {next((radio.source for radio in result.radios.values()), 'outside')} samples"


def _counts(of: "Frames | Slots") -> str:
    return f"{of.planned} planned, {of.delivered} delivered, {of.lost} lost ({of.late} late), {of.fallback} fallback"


def _title(end: str, result: "Result") -> str:
    """An end's name in a result, as the user reads it."""
    return f"UE {end[2:] or 0}" if end != "bs" and len(result.users) > 1 else end.upper()


def _print_result(result: "Result") -> None:
    _print_setup(result)
    print()
    _print_directions(result)
    if len(result.users) > 1:
        print()
        _print_users(result)
    print()
    _print_frames(result)
    _print_data(result)
    if result.prediction.error_db is not None:
        measured_db = result.prediction.measured_error_db
        measured = "" if measured_db is None else f"measured on later pilots {measured_db:.1f} dB, "
        print(
            f"Prediction: expected error {result.prediction.error_db:.1f} dB, {measured}"
            f"{result.prediction.unpredictable} frames unpredictable"
        )
    _print_transmitters(result)
    turnaround = result.timing.turnaround_ms
    times = ", ".join(f"{name} {_figure(getattr(turnaround, name), '.2f')}" for name in ("p50", "p99", "max"))
    if result.source != "replay":
        print(f"Speed: {_figure(result.timing.realtime_factor, '.2f')} x real time; turnaround in ms: {times}")
    _print_priority(result)
    if result.audit.symbols:
        print(
            f"Audit: {result.audit.loss_db_p95:.3f} dB from OSQP's optimum at p95, over {result.audit.symbols} symbols"
        )


def _print_priority(result: "Result") -> None:
    ends: dict[str, list[str]] = {"given to": [], "not given to": []}
    for end, given in result.timing.priority.items():
        ends["given to" if given else "not given to"].append(end if end == "emulator" else _title(end, result))
    if parts := [f"{verdict} {', '.join(names)}" for verdict, names in ends.items() if names]:
        print(f"Real-time priority: {'; '.join(parts)}")
    if result.timing.awake is not None:
        print(f"Idle cores: {'kept awake' if result.timing.awake else 'left to the system'}")


def _print_setup(result: "Result") -> None:
    from transceiver.emulator.channel.profiles import sets_its_doppler

    settings = result.settings
    link, channel, antennas = settings.link, settings.channel, settings.radio.antennas
    solver = f" ({link.solver} solver)" if precoder_traits(link.precoder).symbol_level else ""
    cycle, lead_s = settings.frame.cycle, result.timing.lead_s or link.lead or 0.0
    lead_ms = f"{1e3 * lead_s:.3g}" if cycle else f"{1e3 * (link.lead or lead_s):g}"
    timing = f"{1e3 * cycle:g} ms cycle, {lead_ms} ms lead" if cycle else f"{lead_ms} ms lead"
    array = f"{antennas} antennas, {link.users} user{'s' * (link.users > 1)}, " if antennas > 1 else ""
    chosen = {
        "waveform": (settings.waveform.kind, "afdm"),
        "predictor": (link.predictor, "tracker"),
        "detector": (link.detector, "mmse"),
    }
    unusual = "".join(f"{name} {stage}, " for stage, (name, usual) in chosen.items() if name != usual)
    print(
        f"{_origin(result)}: {array}{link.modulation}, N = {settings.waveform.subcarriers}, {unusual}"
        f"{link.estimator} estimator, {link.precoder} precoder{solver}, {timing}"
    )
    for end, radio in result.radios.items():
        if "model" in radio.details:
            print(
                f"{_title(end, result)} radio: {'virtual ' * radio.details['virtual']}{radio.details['model']} "
                f"{radio.serial}, gain {radio.tx_gain:g} dB to send and {radio.rx_gain:g} dB to receive"
            )
    speed = channel.user_speed or f"{3.6 * channel.speed:.4g} km/h"
    if sets_its_doppler(result.imposed_channel or channel.profile):
        speed = "at its own Doppler"
    if result.imposed_channel:
        print(
            f"Channel imposed by the BS: {result.imposed_channel}, {speed}, "
            f"{channel.snr:g} dB, seed {settings.run.seed}"
        )
    elif result.radios and not is_hardware(settings.radio.device):
        print(
            f"Channel: {channel.profile}, {speed}, {channel.snr:g} "
            f"dB, {channel.frontend} front end, seed {settings.run.seed}"
        )


def _interval(direction: "Direction") -> str:
    return "{:.1e} to {:.1e}".format(*direction.ber_ci95)


def _print_directions(result: "Result") -> None:
    print_table(
        ["All users" * (len(result.users) > 1), "BER", "95% interval", "errors", "bits", "SNR dB", "EVM dB", "kbit/s"],
        [
            [
                name,
                ber_text(d),
                _interval(d),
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


def _print_users(result: "Result") -> None:
    cycles = bool(result.settings.frame.cycle)
    print_table(
        ["", "downlink BER", "95% interval", "kbit/s", "uplink BER", f"{'slots' if cycles else 'frames'} lost"],
        [
            [
                f"UE {number}" + " (this one)" * (number == result.user),
                ber_text(user.downlink),
                _interval(user.downlink),
                f"{user.downlink.goodput_bps / 1e3:.0f}",
                ber_text(user.uplink),
                f"{(user.slots if cycles else user.frames).lost} of {(user.slots if cycles else user.frames).planned}",
            ]
            for number, user in enumerate(result.users)
        ],
    )


def _print_frames(result: "Result") -> None:
    pooled = " of all users" * (len(result.users) > 1)
    print(f"Frames{pooled}: {_counts(result.frames)}")
    if result.settings.frame.cycle and result.slots.planned:
        print(f"Downlink slots{pooled}: {_counts(result.slots)}")
    if result.outages:
        down_s = sum(outage.duration_s or 0 for outage in result.outages)
        print(f"Outages: {len(result.outages)}, for {down_s:.1f} s in all; {result.sessions} sessions")
    for run in result.earlier_runs:
        print(
            f"Apart from these, under a BS that went away: {run.frames.planned} planned, "
            f"{run.frames.lost} lost, downlink BER {ber_text(run.downlink)}"
        )


def _print_data(result: "Result") -> None:
    if len(result.users) <= 1:
        for line in _data_lines(result.data) if result.data else ():
            print(line)
        return
    for number, user in enumerate(result.users):
        if user.data:
            print(f"UE {number}", *_data_lines(user.data), sep="\n  ")


def _data_lines(data: "Data") -> Iterator[str]:
    for name, packets in (("Downlink", data.downlink), ("Uplink", data.uplink)):
        yield (
            f"{name} packets: {packets.packet_errors} of {packets.packets} failed "
            f"({_figure(packets.packet_error_rate, '.1%')}), {packets.corrected_bytes} bytes corrected, "
            f"{packets.payload_bytes:,} bytes of payload"
        )
    if file := data.file:
        state = "arrived whole" if file.whole else "not confirmed"
        yield f"File: {state}, {file.acknowledged:,} of {file.size:,} bytes, {file.retransmitted} packets sent again"
    for end, udp in data.udp.items():
        yield from _udp_lines("BS" if end == "bs" else "UE", udp)


def _udp_lines(end: str, udp: "Datagrams") -> Iterator[str]:
    yield (
        f"UDP into the {end}: {udp.taken} datagrams ({udp.dropped} dropped from the queue, {udp.expired} expired "
        f"unacknowledged), {udp.retransmitted} packets sent again"
    )
    if udp.senders > 1:
        displaced = f", of which {udp.displaced} lost their place to a newer one" if udp.displaced else ""
        yield f"UDP senders at the {end}: {udp.senders}{displaced}"
    yield f"UDP out of the {end}: {udp.delivered} datagrams ({udp.undeliverable} more had no taker)"


def _print_transmitters(result: "Result") -> None:
    for end, sent in result.transmit.items():
        if sent.papr_db is not None:
            print(
                f"{_title(end, result)} transmitter: PAPR {sent.papr_db:.1f} dB, out of band "
                f"{sent.out_of_band_db:.0f} dB, {sent.clipped} samples clipped"
            )
    for number, antenna in enumerate(result.antennas if len(result.antennas) > 1 else ()):
        if antenna.phase_deg is None:
            phase = "phase not calibrated"
        else:
            phase = f"calibrated phase {antenna.phase_deg:+.1f} ± {_figure(antenna.uncertainty_deg, '.1f')} degrees"
        print(
            f"BS antenna {number}: peak {_figure(antenna.peak_dbfs, '.1f')} dBFS, "
            f"mean {_figure(antenna.mean_dbfs, '.1f')} dBFS, {phase if number else 'the reference for phase'}"
        )
