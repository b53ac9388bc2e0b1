"""A sweep that is extended to twice its frames has the counts of one that ran them all from the start.

python examples/grow_a_sweep.py [FRAMES]
"""

import sys
import tempfile

import transceiver as tr

FRAMES = int(sys.argv[1]) if sys.argv[1:] else 100
AXES = {"channel.snr": [0, 5, 10, 15], "link.precoder": ["rslp", "mmse"]}

with tempfile.TemporaryDirectory() as folder:
    tr.sweep(AXES, {"run.frames": FRAMES}, out=folder, precision=0)
    table = tr.sweep(AXES, {"run.frames": 2 * FRAMES}, out=folder, precision=0)
at_once = tr.sweep(AXES, {"run.frames": 2 * FRAMES}, precision=0)

print(table)
counts = [[(row["frames"], row["bits"], row["errors"]) for row in each.rows] for each in (table, at_once)]
print("The counts are the same." if counts[0] == counts[1] else f"The counts differ: {counts}")
table.plot("grown.png")
