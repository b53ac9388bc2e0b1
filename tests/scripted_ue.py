"""A UE's end of the control link, for tests of the BS's."""

import zmq

from transceiver.link.control import messages
from transceiver.metrics.records import UeReport


class ScriptedUe:
    """A bare socket, which says just what a test tells it to."""

    def __init__(self, address):
        self.socket = zmq.Context.instance().socket(zmq.DEALER)
        self.socket.connect(address)

    def say(self, session, *said):
        for message in said:
            whole = messages.Reports([message]) if isinstance(message, UeReport) else message
            self.socket.send(messages.encode(session, whole))

    def hear(self, kind):
        while True:
            assert self.socket.poll(60_000)
            session, message = messages.decode(self.socket.recv())
            if isinstance(message, kind):
                return session, message

    def close(self):
        self.socket.close(0)
