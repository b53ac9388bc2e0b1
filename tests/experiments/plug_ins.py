"""Plug-ins in a file, for the tests that name one."""

import numpy as np


class Hold:
    def update(self, times_s, taps, noise_var):
        self.taps = taps[-1]

    def predict(self, times_s):
        return np.tile(self.taps, (len(times_s), 1))


class SingleCarrier:
    def __init__(self, n):
        pass

    def modulate(self, x):
        return x
