"""Where batches run: in this process, in a pool of processes, or on a Dask cluster."""

import contextlib
import logging
import os
import signal
import sys
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import BrokenExecutor, CancelledError, Future, ProcessPoolExecutor
from multiprocessing.context import SpawnContext, SpawnProcess
from types import ModuleType
from typing import Any, NamedTuple

from transceiver.runtime.process import ONE_THREAD
from transceiver.support import compiling
from transceiver.support.errors import InputError, LinkError

_CONNECT_S = 10
# In a worker, held between batches. One that ended with half a result sent would leave the pool waiting for the rest.
_between_batches = threading.Lock()
_until_exit = contextlib.ExitStack()
_SENDING_S = 2
_MAX_WORKERS = 61 if sys.platform == "win32" else 1024


class Workers(NamedTuple):
    """`submit(function, argument)`, and how many batches to keep under way. `is_here` means in this process."""

    submit: Callable[[Callable[[Any], Any], Any], Future[Any]]
    window: Callable[[], int]
    is_here: bool = False


class _WorkerProcess(SpawnProcess):
    """It does not run the caller's script again, as multiprocessing would have it do, and its BLAS has one thread."""

    def start(self) -> None:
        main, unset = sys.modules["__main__"], ONE_THREAD.keys() - os.environ.keys()
        sys.modules["__main__"] = ModuleType("__main__")
        os.environ.update({name: ONE_THREAD[name] for name in unset})
        try:
            super().start()
        finally:
            sys.modules["__main__"] = main
            for name in unset:
                del os.environ[name]


class _WorkerContext(SpawnContext):
    Process = _WorkerProcess


def open_workers(count: int | None, scheduler: str | None) -> contextlib.AbstractContextManager[Workers]:
    """`count` local processes, by default one for each core, or the cluster at `scheduler`."""
    if scheduler is not None:
        if count is not None:
            raise InputError("--workers counts local processes, and a cluster has its own. Leave one flag out.")
        return _cluster(scheduler)
    if count is None:
        count = (
            len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else min(os.cpu_count() or 1, _MAX_WORKERS)
        )
    if not 1 <= count <= _MAX_WORKERS:
        raise InputError(f"--workers cannot be {count}. Give 1 to {_MAX_WORKERS}, or leave it out to use every core.")
    return contextlib.nullcontext(Workers(_here, lambda: 1, is_here=True)) if count == 1 else _pool(count)


def _here(function: Callable[[Any], Any], argument: Any) -> Future[Any]:
    future: Future[Any] = Future()
    future.set_result(function(argument))
    return future


@contextlib.contextmanager
def _pool(count: int) -> Iterator[Workers]:
    context = _WorkerContext()
    lifeline, held = context.Pipe(duplex=False)
    reports, reporter = context.Pipe(duplex=False)
    threading.Thread(target=_pass_on, args=(reports,), daemon=True).start()
    with reporter, ProcessPoolExecutor(count, context, _start_worker, (lifeline, reporter)) as pool, lifeline, held:
        try:
            yield Workers(lambda *call: pool.submit(_compute, *call), lambda: count + max(count // 2, 2))
        except BrokenExecutor:
            raise LinkError(
                "control", "a worker died. If memory ran out, use fewer --workers. The same command goes on from here."
            ) from None


def _pass_on(reports: Any) -> None:
    """What the workers compile is shown as this process's own. A report is short, so the pipe takes it in one piece."""
    with reports, contextlib.suppress(EOFError, OSError):
        while True:
            compiling.report(reports.recv())


def _start_worker(lifeline: Any, reporter: Any) -> None:
    """End as soon as the parent lets go of the other end, which even a kill makes it do."""

    def watch() -> None:
        with contextlib.suppress(EOFError, OSError):
            lifeline.recv()
        _between_batches.acquire(timeout=_SENDING_S)
        os._exit(0)

    signal.signal(signal.SIGINT, signal.SIG_IGN)
    _until_exit.enter_context(compiling.watched(reporter.send))
    _between_batches.acquire()
    threading.Thread(target=watch, daemon=True).start()


def _compute(function: Callable[[Any], Any], argument: Any) -> Any:
    _between_batches.release()
    try:
        return function(argument)
    finally:
        _between_batches.acquire()


@contextlib.contextmanager
def _cluster(address: str) -> Iterator[Workers]:
    try:
        from distributed import Client, KilledWorker
    except ImportError:
        raise InputError("--scheduler needs Dask. In the project's folder, run: pip install '.[cluster]'") from None
    try:
        client = Client(address, timeout=_CONNECT_S, set_as_default=False)
    except (ValueError, TypeError) as error:
        raise InputError(f"--scheduler cannot be {address!r}: {error}. Write tcp://HOST:PORT.") from None
    except OSError:
        raise LinkError(
            "control", f"no Dask scheduler answers at {address}. Start one with `dask scheduler`."
        ) from None
    with contextlib.ExitStack() as stack:
        # When it loses its scheduler the client logs tracebacks, on top of the error that we report.
        logging.disable(logging.ERROR)
        stack.callback(logging.disable, logging.NOTSET)
        stack.enter_context(client)
        try:
            yield Workers(client.get_executor(pure=False).submit, lambda: 2 * max(sum(client.nthreads().values()), 1))
        except LinkError:
            raise
        except (OSError, ImportError, RuntimeError, CancelledError, KilledWorker) as error:
            raise LinkError(
                "control",
                f"the cluster at {address} failed ({str(error) or 'it is gone'}). Check that it is up, and that its "
                "scheduler and workers have this package. The same command goes on from here.",
            ) from None
