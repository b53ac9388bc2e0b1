"""Virtual radios on free local ports, with the settings that firmware_cfg/ gives for the real ones."""

import socketserver
import subprocess
import threading
from pathlib import Path

from radios.virtual import iiod, soapy_server
from radios.virtual.board import TX_GAIN, Bench
from radios.virtual.soapy_pluto import Pluto
from radios.virtual.soapy_usrp import Usrp

from transceiver.settings.load import changed, load_settings

ROOT = Path(__file__).parents[3]
FREQUENCY = "2.45GHz"
KINDS = ("usrp", "pluto-soapy", "pluto-iio")
TIMESTAMP_PLUTO = "pluto-timestamps"
_SOAPY_PLUTO = "soapy:driver=afdm_virtual,uri=ip:127.0.0.1:{iio},addr={soapy}"
_DEVICES = {
    # A USRP gets USB frames for 0.1 s, since a busy machine keeps the tests waiting for longer than a lab's would.
    "usrp": (Usrp, "usrp:driver=afdm_virtual,num_recv_frames=768,num_send_frames=256,addr={soapy}"),
    "pluto-soapy": (lambda board: Pluto(board, False), _SOAPY_PLUTO),
    TIMESTAMP_PLUTO: (lambda board: Pluto(board, True), f"{_SOAPY_PLUTO},direct=1,timestamp_every=1920"),
    "pluto-iio": (None, "pluto:ip:127.0.0.1:{iio}"),
}


def build_module(folder):
    """Compile the SoapySDR module into `folder`, for SOAPY_SDR_PLUGIN_PATH."""
    source, target = Path(__file__).with_name("module.cpp"), folder / "afdmVirtual.so"
    subprocess.run(["c++", "-std=c++17", "-shared", "-fPIC", source, "-o", target, "-lSoapySDR"], check=True)


def three_paths(folder, kind):
    """A channel file with still paths at 0, −3 and −6 dB, one AFDM sample apart."""
    sample_ns = 1e9 / 64 / load_settings(config=_config(kind)).waveform.spacing
    rows = "".join(f"{index * sample_ns},{-3 * index},0\n" for index in range(3))
    (path := folder / "three-paths.csv").write_text(f"delay_ns,power_db,doppler_hz\n{rows}")
    return str(path)


def _config(kind, antennas=1):
    name = "pluto-two-antennas" if kind == "pluto-iio" and antennas > 1 else f"{kind.split('-')[0]}-cable"
    return ROOT / "firmware_cfg" / "settings" / f"{name}.toml"


class _Server(socketserver.ThreadingTCPServer):
    daemon_threads, block_on_close = True, False


class VirtualRig:
    """`air` changes the emulator's settings, as section__key=value. By default the cable is flat, at 20 dB.

    The BS's radio has a channel for each of `antennas`. The ends are bs, ue, ue1 and so on.

    Attributes:
        config: the settings file for this kind of radio.
        radios: each end's --radio.
        boards: each end's virtual radio.
        modules: what stands for each end's SoapySDR module.
        ports: each end's "soapy" port, for module.cpp, and its "iio" port, for libiio, where it has them.
    """

    def __init__(self, kind, pace=0.0, antennas=1, users=1, **air):
        family = kind.split("-")[0]
        self.config, self._array = _config(kind, antennas), {"radio.antennas": antennas, "link.users": users}
        # The boards have their own buffers, counters and losses. The emulator adds the analogue faults.
        values = {
            "radio.frequency": FREQUENCY,
            "channel.frontend": family,
            "channel.profile": "awgn",
            "channel.redraw": 0,
            "frontend.timestamps": True,
            "frontend.loss_interval": 0,
            # Tests find a burst by its edge.
            "frontend.tx_settling": 0,
            **self._array,
            **{name.replace("__", "."): value for name, value in air.items()},
        }
        self.bench = Bench(
            changed(load_settings(config=self.config), values), family, kind in ("usrp", TIMESTAMP_PLUTO), pace
        )
        self.boards, self.radios, self.modules, self.ports, self._servers = self.bench.boards, {}, {}, {}, []
        make, address = _DEVICES[kind]
        for role, board in self.boards.items():
            ports = self.ports[role] = {}
            if make:
                self.modules[role] = make(board)
                ports["soapy"] = self._serve(soapy_server.Handler, self.modules[role])
            if family == "pluto":
                ports["iio"] = self._serve(iiod.Handler, iiod.Daemon(board))
            self.radios[role] = address.format(**ports)

    def values(self, role):
        """The settings of one end, beyond `config`. A busy machine may keep a process waiting for long."""
        return {
            "radio.device": self.radios[role],
            "radio.frequency": FREQUENCY,
            "radio.transmit": True,
            "radio.tx_gain": TX_GAIN,
            "run.timeout": 60,
            **(self._array if role == "bs" else self._ue_values(role)),
        }

    def short_frames(self):
        """Settings with which a frame costs less: short bursts, and a lead just above the radios' buffers."""
        bursts = {"frame__uplink_symbols": 16, "frame__pilots": 8, "frame__downlink_symbols": 16}
        return {"link__lead": "2ms" if self.boards["bs"].family == "usrp" else "36ms", **bursts}

    def flags(self, role):
        """The same, for a command line."""
        return [f"--config={self.config}", *(f"--set={key}={value}" for key, value in self.values(role).items())]

    def _serve(self, handler, device):
        self._servers.append(server := _Server(("127.0.0.1", 0), handler))
        server.device = device
        threading.Thread(target=server.serve_forever, args=(0.02,), daemon=True).start()
        return server.server_address[1]

    def _ue_values(self, role):
        users = self._array["link.users"]
        return {"link.users": users, "link.user": int(role[2:] or 0)} if users > 1 else {}

    def close(self):
        for server in self._servers:
            server.shutdown()
            server.server_close()
