"""How the real modules choose a radio from their arguments. It is given a rig's radios, so nothing is searched."""

import sys
from types import SimpleNamespace

from radios.virtual.soapy_server import parsed


class Scan:
    """Takes `driver=uhd` and `driver=plutosdr` in the place of their modules, and opens one of `rig`'s radios.

    Attributes:
        hidden: how many more scans miss the radio, because another program's scan has claimed it.
        asked: the arguments of each attempt to open one.
    """

    def __init__(self, rig, soapy, monkeypatch):
        self._rig, self._device, self.hidden, self.asked = rig, soapy.Device, 0, []
        changed = {"Device": self._open, "listModules": lambda: ["libuhdSupport.so", "libPlutoSDRSupport.so"]}
        monkeypatch.setitem(sys.modules, "SoapySDR", SimpleNamespace(**vars(soapy) | changed))

    def _open(self, text):
        self.asked.append(arguments := parsed(text))
        self.hidden -= 1
        role = next((role for role in self._rig.boards if self._matches(role, arguments)), None)
        if role is None or self.hidden >= 0:
            raise RuntimeError("LookupError: KeyError: No devices found")
        virtual = {**arguments, "driver": "afdm_virtual", "addr": self._rig.ports[role]["soapy"]}
        return self._device(",".join(f"{key}={value}" for key, value in virtual.items()))

    def _matches(self, role, arguments):
        """Each module filters on its own key, and without that takes the first radio."""
        if arguments["driver"] == "uhd":
            return arguments.get("serial") in (None, self._rig.boards[role].serial)
        return arguments.get("uri") in (None, f"ip:127.0.0.1:{self._rig.ports[role]['iio']}")
