"""Stopwatches, and the row of the report that each fills."""

import time
from collections.abc import Callable
from typing import Any

import numpy as np
from msgspec import Struct


class Times(Struct, frozen=True):
    """In microseconds."""

    mean: float
    p50: float
    p99: float
    max: float


class Stopwatch:
    """Collects durations: of calls, or of the code for which it is the context."""

    def __init__(self) -> None:
        self.seconds: list[float] = []

    def time(self, call: Callable[..., Any], *args: Any, per: int = 1, **kwargs: Any) -> Any:
        """Call it, and note how long it took for each of `per` items."""
        began = time.perf_counter()
        result = call(*args, **kwargs)
        self.seconds.append((time.perf_counter() - began) / per)
        return result

    def __enter__(self) -> None:
        self._began = time.perf_counter()

    def __exit__(self, *error: object) -> None:
        self.seconds.append(time.perf_counter() - self._began)

    def times(self) -> Times:
        values = 1e6 * np.array(self.seconds)
        p50, p99 = np.percentile(values, [50, 99]).tolist()
        return Times(float(values.mean()), p50, p99, float(values.max()))
