"""AFDM, OTFS, OCDM and one-tap OFDM on three paths with whole Dopplers up to 2, with perfect knowledge of the channel.

python examples/compare_waveforms.py [FRAMES]
"""

import sys

import transceiver as tr

N = 256
SNR = {"channel.snr": "0:2.5:25"}
SETTINGS = {
    "run.frames": sys.argv[1] if sys.argv[1:] else 10_000,
    "waveform.subcarriers": N,
    "waveform.spacing": "1kHz",  # so 540 km/h at 4 GHz is a Doppler of two spacings
    "channel.speed": "540km/h",
    "channel.integer_doppler": True,
    "frame.downlink_symbols": 8,
    "experiment.frame": "paper",
    "experiment.knowledge": "perfect",
    "link.precoder": "mmse-receiver",
}

table = tr.sweep({"waveform.kind": ["afdm", "otfs", "ocdm"], **SNR}, {**SETTINGS, "waveform.c1": 5 / (2 * N)})
table += tr.sweep(SNR, {**SETTINGS, "waveform.kind": "ofdm", "link.detector": "one-tap"})
print(table)
table.plot("waveforms.png", labels=["AFDM", "OTFS", "OCDM", "OFDM, one-tap"], ylim=(1e-5, 1))
