"""liquid-dsp's OFDM frame receiver, a conventional receiver in C to hold the UE against."""

import ctypes
import ctypes.util

import numpy as np

from transceiver.dsp.sequences import random_qpsk
from transceiver.experiments.bench.timing import Stopwatch

_Pointer, _Count = ctypes.c_void_p, ctypes.c_uint
_Callback = ctypes.CFUNCTYPE(ctypes.c_int, _Pointer, _Pointer, _Count, _Pointer)
_DATA = 2


def time_liquid(n: int, prefix: int, symbols: int, repeats: int) -> Stopwatch | None:
    """Its time for a frame of `symbols`, at the AFDM sample rate. None if it is missing, or gets the frame wrong."""
    name = ctypes.util.find_library("liquid")
    if name is None or n % 2 or not prefix:
        return None
    liquid = ctypes.CDLL(name)
    liquid.ofdmframegen_create.restype = liquid.ofdmframesync_create.restype = _Pointer
    sent = random_qpsk("liquid", symbols * n).reshape(symbols, n).astype(np.complex64)
    frame = np.zeros((symbols + 5, n + prefix), np.complex64)
    generator = _Pointer(liquid.ofdmframegen_create(n, prefix, 0, None))
    for row, part in enumerate(("S0a", "S0b", "S1"), 1):
        getattr(liquid, f"ofdmframegen_write_{part}")(generator, _Pointer(frame[row].ctypes.data))
    for row, values in enumerate(sent, 4):
        liquid.ofdmframegen_writesymbol(generator, _Pointer(values.ctypes.data), _Pointer(frame[row].ctypes.data))
    liquid.ofdmframegen_destroy(generator)
    frame += 0.03 * np.random.default_rng(0).standard_normal((len(frame), 2 * (n + prefix)), np.float32).view(
        np.complex64
    )

    right: list[bool] = []

    def check(values: int, kinds: int, count: int, _user: int) -> int:
        received = np.frombuffer(ctypes.string_at(values, 8 * count), np.complex64)
        data = np.frombuffer(ctypes.string_at(kinds, count), np.uint8) == _DATA
        if len(right) < symbols:
            right.append(bool(np.abs(received - sent[len(right)])[data].mean() < 0.3))
        return 0

    # Once with a callback, to see that it works. Then timed without one, so that Python costs it nothing.
    watch = Stopwatch()
    for callback, runs in ((_Callback(check), 1), (None, repeats)):
        watch.seconds.clear()
        receiver = _Pointer(liquid.ofdmframesync_create(n, prefix, 0, None, callback, None))
        for _ in range(runs):
            liquid.ofdmframesync_reset(receiver)
            watch.time(liquid.ofdmframesync_execute, receiver, _Pointer(frame.ctypes.data), frame.size)
        liquid.ofdmframesync_destroy(receiver)
    return watch if len(right) == symbols and all(right) else None
