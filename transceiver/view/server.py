"""The view's process: `python -m transceiver.view.server PORT`.

It prints the page's and the feed's addresses on one line, and serves until its standard input closes. The run's last
status comes that way, where it cannot be dropped. Each browser has a thread and gets only the latest scene, so a slow
one holds up nobody.
"""

import contextlib
import logging
import os
import socket
import sys
import threading
import time
from concurrent.futures import Future, wait
from functools import partial
from http import HTTPStatus
from importlib.resources import files
from typing import NamedTuple

import msgspec
import zmq
from websockets.datastructures import Headers
from websockets.exceptions import ConnectionClosed
from websockets.http11 import Request, Response
from websockets.sync.server import ServerConnection, serve

from transceiver.support import sockets
from transceiver.view import feed
from transceiver.view.scene import Scene

_FILES = {
    "/": ("index.html", "text/html"),
    "/page.css": ("page.css", "text/css"),
    **{f"/{name}.js": (f"{name}.js", "text/javascript") for name in ("page", "numbers", "panels", "plots")},
}
_POLL_S = 0.1
# So long may the browsers take to confirm that they have the last scene.
_FAREWELL_S = 5.0


class _Published(NamedTuple):
    text: str
    is_last: bool = False


_NO_SCENE = _Published("")


class _Site:
    """Answers only to this host's names, so that no other site's page can read it, even through its own DNS."""

    def __init__(self, port: int) -> None:
        self._hosts = [f"127.0.0.1:{port}", f"localhost:{port}"]
        self.scene = _NO_SCENE
        self.browsers: set[ServerConnection] = set()

    def answer(self, connection: ServerConnection, request: Request) -> Response | None:
        """A file or a refusal, or None to open the WebSocket."""
        hosts, origins = request.headers.get_all("Host"), request.headers.get_all("Origin")
        if len(hosts) != 1 or hosts[0] not in self._hosts or origins not in ([], [f"http://{hosts[0]}"]):
            return connection.respond(HTTPStatus.FORBIDDEN, "This view is only for its own page.\n")
        if request.path == "/scene":
            return None
        if request.path not in _FILES:
            return connection.respond(HTTPStatus.NOT_FOUND, "There is no such page.\n")
        name, kind = _FILES[request.path]
        body = (files("transceiver.view") / "page" / name).read_bytes()
        headers = {
            "Content-Type": f"{kind}; charset=utf-8",
            "Content-Length": str(len(body)),
            "Content-Security-Policy": "default-src 'self'; img-src data:; frame-ancestors 'none'",
            "X-Content-Type-Options": "nosniff",
            "Cache-Control": "no-store",
            "Connection": "close",
        }
        return Response(HTTPStatus.OK, "OK", Headers(headers), body)

    def stream(self, connection: ServerConnection) -> None:
        """Send each new scene. A browser that has said anything must ask for each but the last, so none queue up."""
        self.browsers.add(connection)
        sent, asks, is_ready = _NO_SCENE, False, True
        with contextlib.suppress(ConnectionClosed):
            while not sent.is_last:
                with contextlib.suppress(TimeoutError):
                    connection.recv(_POLL_S / 2)
                    asks = is_ready = True
                if (scene := self.scene) is not sent and scene.text and (is_ready or scene.is_last):
                    connection.send(scene.text)
                    sent, is_ready = scene, not asks
            # The browser answers this once it has read all before it.
            connection.close()
        self.browsers.remove(connection)


def _await_the_end(last: Future[bytes]) -> None:
    """A command that was killed leaves no status."""
    if not (status := sys.stdin.buffer.read()):
        os._exit(0)
    last.set_result(status)


def _take(scene: Scene, message: bytes) -> None:
    with contextlib.suppress(msgspec.DecodeError, ValueError):
        scene.take(feed.decode(message))


def _follow(site: _Site, inbox: zmq.Socket[bytes], last: Future[bytes]) -> None:
    """Publish the run's scenes, up to its last. While nobody looks, nothing is drawn."""
    scene, ended, used_s = Scene(), False, time.thread_time()
    while not ended:
        # It rests for twice as long as it has worked, and so takes at most a third of a core.
        before_s, used_s = used_s, time.thread_time()
        wait([last], max(_POLL_S, 2 * (used_s - before_s)))
        ended, until = last.done(), time.monotonic() + 5 * _POLL_S
        has_news = ended or inbox.poll(0) or site.scene is _NO_SCENE
        while inbox.poll(0) and time.monotonic() < until:
            _take(scene, inbox.recv())
        if ended:
            _take(scene, last.result())
        if not (site.browsers or ended):
            site.scene = _NO_SCENE
        elif has_news:
            scene.draw(_POLL_S)
            site.scene = _Published(scene.text(), ended)


def _main(port: int) -> None:
    logging.getLogger("websockets").disabled = logging.getLogger("websockets.server").disabled = True
    if hasattr(os, "nice"):
        os.nice(10)
    try:
        listener = socket.create_server(("127.0.0.1", port))
    except OSError:
        listener = socket.create_server(("127.0.0.1", 0))
    port = listener.getsockname()[1]
    site, inbox, last = _Site(port), sockets.open_socket(zmq.PULL, feed.MAX_BYTES), Future[bytes]()
    server = serve(site.stream, sock=listener, process_request=site.answer, compression=None, max_size=1024)
    for job in (server.serve_forever, partial(_await_the_end, last)):
        threading.Thread(target=job, daemon=True).start()
    print(f"http://127.0.0.1:{port}/", sockets.bind(inbox, "tcp://127.0.0.1:0", "output", "--view"), flush=True)
    _follow(site, inbox, last)
    until = time.monotonic() + _FAREWELL_S
    while site.browsers and time.monotonic() < until:
        time.sleep(_POLL_S / 10)
    os._exit(0)


if __name__ == "__main__":
    _main(int(sys.argv[1]))
