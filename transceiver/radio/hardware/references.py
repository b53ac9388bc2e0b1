"""Puts a radio behind SoapySDR on a shared 10 MHz, pulse per second (PPS) or GPSDO, and checks that they arrive."""

import time
from typing import Any

from transceiver.radio.driver import OWN_REFERENCES, Reference
from transceiver.support import signals
from transceiver.support.addresses import board_addresses
from transceiver.support.errors import InputError, LinkError

_OWN_SOURCES = ("internal", "none")
_POLL_S = 0.05


def lock_to_references(device: Any, arguments: dict[str, str], is_usrp: bool, timeout_s: float) -> dict[str, Reference]:
    """Use the `clock_source` and `time_source` among the `arguments` with which `device` was opened.

    Returns the references for "clock" and "time". Raises InputError if the radio has no such source, and LinkError if
    its signal is missing.
    """
    asked = {kind: arguments[key] for kind in OWN_REFERENCES if (key := f"{kind}_source") in arguments}
    if len(board_addresses(arguments)) > 1:
        _require_shared(device, asked)
    for kind, source in asked.items():
        _select(device, kind, source)
    # On some models, choosing one source changes the other.
    references = {kind: Reference(_source(device, kind)) for kind in OWN_REFERENCES}
    for kind, source in asked.items():
        if source in _OWN_SOURCES and references[kind].source in _OWN_SOURCES:
            continue
        if references[kind].source != source:
            raise LinkError(
                "radio",
                f"the radio set its {kind} source to {references[kind].source}, not {source}. "
                "Give radio.clock_source and radio.time_source the same value.",
            )
        if source == "gpsdo" and _await_sensor(device, "gps_locked", timeout_s) is False:
            raise LinkError(
                "radio", "the radio's GPSDO has no fix. Give its antenna a view of the sky, and wait some minutes."
            )
        locked = _await_clock(device, source, timeout_s) if kind == "clock" else _await_pulse(device, source, is_usrp)
        references[kind] = Reference(source, locked)
    return references


def _source(device: Any, kind: str) -> str:
    return getattr(device, f"get{kind.title()}Source")() or "internal"


def _require_shared(device: Any, asked: dict[str, str]) -> None:
    """SoapyUHD's calls that choose a source reach only the first board, so all must have taken it as they opened."""
    for kind in OWN_REFERENCES:
        if asked.get(kind, "internal") in _OWN_SOURCES or _source(device, kind) != asked[kind]:
            raise InputError(
                f"several USRPs need one 10 MHz and one PPS, and these have no shared {kind}_source. Cable both to "
                "each board, and set radio.clock_source and radio.time_source to external."
            )


def _select(device: Any, kind: str, source: str) -> None:
    """A B2xx opens on its own references, whatever its arguments say."""
    if source == _source(device, kind):
        return
    if source in (offered := list(getattr(device, f"list{kind.title()}Sources")())):
        try:
            getattr(device, f"set{kind.title()}Source")(source)
        except RuntimeError as error:
            raise LinkError(
                "radio",
                f"the radio cannot take {source} as its {kind} source ({str(error).strip()}). "
                f"Connect or fit that source, or leave out radio.{kind}_source.",
            ) from None
    elif source not in _OWN_SOURCES:
        raise InputError(
            f"radio.{kind}_source cannot be {source}: this radio has {', '.join(offered) or 'no choice'}. Leave it out."
        )


def _await_clock(device: Any, source: str, timeout_s: float) -> bool | None:
    if (locked := _await_sensor(device, "ref_locked", timeout_s)) is False:
        raise LinkError(
            "radio",
            f"the radio has not locked to its {source} 10 MHz in {timeout_s:g} s. Check the cable and the "
            "reference's level, or leave out radio.clock_source. A B2xx with a GPSDO fitted takes no other reference.",
        )
    return locked


def _await_pulse(device: Any, source: str, is_usrp: bool) -> bool | None:
    """UHD waits for an edge, and sets the time of every board at the next. That takes up to 2 s."""
    if not is_usrp:
        return None
    try:
        device.setHardwareTime(0, "UNKNOWN_PPS")
    except RuntimeError as error:
        if "PPS" not in str(error):
            raise
        raise LinkError(
            "radio",
            f"the radio gets no pulse per second from its {source} source. Check the cable and the pulse's level, "
            "or leave out radio.time_source.",
        ) from None
    return True


def _await_sensor(device: Any, name: str, timeout_s: float) -> bool | None:
    """Whether it became true in time. None if the radio has no such sensor."""
    if name not in device.listSensors():
        return None
    deadline = time.monotonic() + timeout_s
    while not (locked := device.readSensor(name) == "true") and time.monotonic() < deadline:
        signals.check()
        time.sleep(_POLL_S)
    return locked
