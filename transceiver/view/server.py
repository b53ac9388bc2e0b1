"""The view's process: `python -m transceiver.view.server PORT`.

It prints the page's and the feed's addresses on one line, and serves until the run ends or its standard input closes.
Each browser has a thread and gets only the latest scene, so a slow one holds up nobody.
"""

import contextlib
import logging
import os
import socket
import sys
import threading
import time
from http import HTTPStatus
from importlib.resources import files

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
    "/page.js": ("page.js", "text/javascript"),
    "/plots.js": ("plots.js", "text/javascript"),
}
_POLL_S = 0.1


class _Site:
    """Answers only to this host's names, so that no other site's page can read it, even through its own DNS."""

    def __init__(self, port: int) -> None:
        self._hosts = [f"127.0.0.1:{port}", f"localhost:{port}"]
        self.scene = ""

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
        """Send each new scene. Whatever the browser says is dropped."""
        sent = ""
        with contextlib.suppress(ConnectionClosed):
            while True:
                if (scene := self.scene) is not sent:
                    connection.send(sent := scene)
                with contextlib.suppress(TimeoutError):
                    connection.recv(_POLL_S)


def _leave_with_parent() -> None:
    sys.stdin.buffer.read()
    os._exit(0)


def _main(port: int) -> None:
    logging.getLogger("websockets").disabled = logging.getLogger("websockets.server").disabled = True
    if hasattr(os, "nice"):
        os.nice(10)
    try:
        listener = socket.create_server(("127.0.0.1", port))
    except OSError:
        listener = socket.create_server(("127.0.0.1", 0))
    port = listener.getsockname()[1]
    site, scene, inbox = _Site(port), Scene(), sockets.open_socket(zmq.PULL, feed.MAX_BYTES)
    server = serve(site.stream, sock=listener, process_request=site.answer, compression=None, max_size=1024)
    for job in (server.serve_forever, _leave_with_parent):
        threading.Thread(target=job, daemon=True).start()
    print(f"http://127.0.0.1:{port}/", sockets.bind(inbox, "tcp://127.0.0.1:0", "output", "--view"), flush=True)
    while not scene.ended:
        inbox.poll()
        while not scene.ended and inbox.poll(0):
            with contextlib.suppress(msgspec.DecodeError, ValueError):
                scene.take(feed.decode(inbox.recv()))
        site.scene = scene.text()
        time.sleep(_POLL_S)
    # Time for the last scene to reach the browsers.
    time.sleep(2 * _POLL_S)
    os._exit(0)


if __name__ == "__main__":
    _main(int(sys.argv[1]))
