"""One maker for each entry of the cache, whatever becomes of that maker. Threads stand for processes."""

import threading
import time
from concurrent.futures import ThreadPoolExecutor

import pytest

from transceiver.support import compiling, disk_cache
from transceiver.support.disk_cache import cached


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path))
    return tmp_path


def test_the_others_wait_for_a_maker_that_makes_progress_and_say_so(folder, monkeypatch):
    monkeypatch.setattr(disk_cache, "STALE_S", 1.5)
    makers, notices = [], set()

    def make():
        makers.append(threading.get_ident())
        for _ in range(40):
            time.sleep(0.05)
            compiling.step()
        return b"made"

    def ask(number):
        with compiling.announced(lambda: notices.add(number)):
            return cached("entry", make)

    with ThreadPoolExecutor(3) as pool:
        assert list(pool.map(ask, range(3))) == [b"made"] * 3
    assert (len(makers), notices) == (1, {0, 1, 2})
    assert [path.name for path in folder.iterdir()] == ["entry"]


def test_a_maker_that_is_stopped_or_killed_is_not_waited_for_for_ever(monkeypatch):
    monkeypatch.setattr(disk_cache, "STALE_S", 0.1)
    begun, released = threading.Event(), threading.Event()

    def stall():
        begun.set()
        released.wait(60)
        return b"late"

    with ThreadPoolExecutor(1) as pool:
        stalled = pool.submit(cached, "entry", stall)
        begun.wait(60)
        assert (cached("entry", lambda: b"made"), stalled.done()) == (b"made", False)
        released.set()


def test_a_maker_that_fails_leaves_no_claim(folder):
    with pytest.raises(ZeroDivisionError):
        cached("entry", lambda: bytes(1 // 0))
    assert not list(folder.iterdir())
