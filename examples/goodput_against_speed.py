"""Where precoding wins and where a conventional receiver does: goodput on EVA at 4 GHz, in cycles of 1 ms.

python examples/goodput_against_speed.py [FRAMES]
"""

import sys

import transceiver as tr

SPEED = {"channel.speed": "5,30,50,70,100,140,200,300km/h"}
SETTINGS = {
    "run.frames": sys.argv[1] if sys.argv[1:] else 100,
    "channel.profile": "eva",
    "frame.cycle": "1ms",
    "link.lead": "1ms",
}

table = tr.sweep({**SPEED, "radio.antennas": [1, 4]}, SETTINGS)
table += tr.sweep(SPEED, {**SETTINGS, "link.precoder": "mmse-receiver"})
print(table)
table.plot("goodput.png", metric="goodput", labels=["SLP, 1 antenna", "SLP, 4 antennas", "Conventional receiver"])
