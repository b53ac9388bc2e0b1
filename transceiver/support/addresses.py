"""The addresses of sockets and radios in settings."""

import ipaddress
import re
from typing import Literal, NamedTuple

from transceiver.support.errors import InputError

_DEFAULT_EMULATOR = "tcp://127.0.0.1:5700"
# The arguments by which SoapySDR's modules tell one radio from another. Without one they take the first they find.
_SELECTORS = ("serial", "addr", "addr0", "uri", "hostname", "name", "resource")
_UHD_SELECTORS = ("serial", "addr", "addr0", "name", "resource")
_FORMS = (
    "Write emulator, emulator:HOST:PORT, usrp:serial=SERIAL, usrp:addr=IP, usrp:addr0=IP,addr1=IP, pluto:ip:HOST, "
    "pluto:usb:BUS.PORT.5, pluto:serial=SERIAL or soapy:driver=NAME,KEY=VALUE."
)


class RadioAddress(NamedTuple):
    """Which back end opens a radio, and with what."""

    backend: Literal["emulator", "soapy", "pyadi"]
    arguments: dict[str, str]


def tcp_address(text: str, name: str) -> str:
    """`PORT`, `HOST:PORT` or `tcp://HOST:PORT` as a ZeroMQ address. The host is 127.0.0.1 unless given."""
    match = re.fullmatch(r"(?:tcp://)?(?:([\w.*-]*):)?(\d{1,5})", text.strip(), re.ASCII | re.IGNORECASE)
    if match is None or int(match[2]) > 65535:
        raise InputError(f"{name} cannot be {text!r}. Write HOST:PORT, such as 127.0.0.1:5701.")
    host = "127.0.0.1" if (match[1] or "localhost").lower() == "localhost" else match[1]
    return f"tcp://{host}:{int(match[2])}"


def is_loopback(address: str) -> bool:
    """Whether only this host can reach a result of `tcp_address`."""
    try:
        return ipaddress.ip_address(address.removeprefix("tcp://").rpartition(":")[0]).is_loopback
    except ValueError:
        return False


def radio_address(device: str) -> RadioAddress:
    """Read a `radio.device`. Hardware must be named, so that no other radio is ever opened by chance."""
    kind, _, rest = (part.strip() for part in device.partition(":"))
    kind = kind.lower()
    if kind == "emulator":
        return RadioAddress(
            "emulator", {"uri": tcp_address(rest, "the emulator's address") if rest else _DEFAULT_EMULATOR}
        )
    if kind == "pluto" and re.fullmatch(r"(ip|usb):[^\s,=]+", rest):
        return RadioAddress("pyadi", {"uri": rest})
    pairs = [[part.strip() for part in item.split("=", 1)] for item in rest.split(",") if item.strip()]
    arguments = {pair[0]: pair[1] for pair in pairs if len(pair) == 2 and all(pair)}
    if len(arguments) == len(pairs):
        if kind == "pluto" and set(arguments) == {"serial"}:
            return RadioAddress("pyadi", arguments)
        if kind == "usrp":
            arguments = {"driver": "uhd", **arguments}
        if kind in ("usrp", "soapy") and "driver" in arguments:
            if arguments["driver"] == "plutosdr":
                arguments = _with_pluto_uri(device, arguments)
            if not set(_UHD_SELECTORS if arguments["driver"] == "uhd" else _SELECTORS) & set(arguments):
                raise InputError(f"radio.device {device!r} does not say which radio. Add serial=SERIAL or addr=IP.")
            if (boards := board_addresses(arguments)) and set(boards) != {f"addr{n}" for n in range(len(boards))}:
                raise InputError(f"radio.device {device!r} skips a board. Write addr0=IP,addr1=IP, and so on.")
            return RadioAddress("soapy", arguments)
    raise InputError(f"radio.device cannot be {device!r}. {_FORMS}")


def _with_pluto_uri(device: str, arguments: dict[str, str]) -> dict[str, str]:
    """SoapyPlutoSDR's scan filters on `uri` alone. Given only a `hostname`, it opens the first radio that it finds."""
    uris = {arguments.get("uri"), f"ip:{arguments['hostname']}" if "hostname" in arguments else None}
    if len(named := [uri for uri in uris if uri]) != 1 or named[0] in ("ip:", "usb:"):
        raise InputError(
            f"radio.device {device!r} does not say which PlutoSDR. Add uri=ip:HOST or uri=usb:BUS.PORT.5, "
            "and no other address."
        )
    return {key: value for key, value in arguments.items() if key != "hostname"} | {"uri": named[0]}


def is_networked(arguments: dict[str, str]) -> bool:
    """Whether a radio's arguments rule out that it is on USB."""
    return bool({"addr", "addr0", "resource", "hostname"} & set(arguments)) or arguments.get("uri", "")[:3] == "ip:"


def board_addresses(arguments: dict[str, str]) -> dict[str, str]:
    """The arguments `addr0`, `addr1` and so on, by which UHD makes one radio of several networked USRPs."""
    return {key: value for key, value in arguments.items() if re.fullmatch(r"addr\d+", key)}


def is_hardware(device: str) -> bool:
    """Whether a `radio.device` is opened through a driver."""
    return radio_address(device).backend != "emulator"


def emulator_address(device: str) -> str:
    if is_hardware(device):
        raise InputError(f"radio.device cannot be {device!r} here. Write emulator, or emulator:HOST:PORT.")
    return radio_address(device).arguments["uri"]
