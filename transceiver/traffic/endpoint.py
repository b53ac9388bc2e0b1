"""One end's real data: what goes into each burst, and where each packet that arrives belongs."""

import numpy as np

from transceiver.dsp.arrays import Array
from transceiver.traffic.bridge import Bridge
from transceiver.traffic.packets import Kind, Packet, Packing
from transceiver.traffic.transfer import FileReceiver, FileSender

# Where data would fill every burst, one in this many has a place for an acknowledgement.
_ACK_EVERY = 3


class Endpoint:
    """Datagrams go before the file, which takes the room that they leave. Acknowledgements fill the rest."""

    def __init__(self, outgoing: Packing, incoming: Packing) -> None:
        self.outgoing, self.incoming = outgoing, incoming
        self.sender: FileSender | None = None
        self.receiver: FileReceiver | None = None
        self.bridge: Bridge | None = None
        self._acks_sent = self._bursts_without_ack = 0
        # Compile now, so that no frame waits for it.
        incoming.unpack(0, incoming.pack(0, []))

    def fill(self, frame: int, live: bool = True) -> Array:
        """The bits of the frame's burst. Until the link is `live`, it has only idle packets and acknowledgements."""
        places, packets = self.outgoing.packets_per_burst, list[Packet]()
        acks = [ack for ack in (self.receiver and self.receiver.ack(), self.bridge and self.bridge.ack()) if ack]
        self._bursts_without_ack += 1
        for_data = places - bool(acks and self._bursts_without_ack >= _ACK_EVERY)
        for source in (self.bridge, self.sender):
            if source and live:
                packets += source.packets(frame, for_data - len(packets))
        while acks and len(packets) < places:
            packets.append(acks[self._acks_sent % len(acks)])
            self._acks_sent, self._bursts_without_ack = self._acks_sent + 1, 0
        return self.outgoing.pack(frame, packets)

    def take(self, frame: int, decided: Array) -> tuple[int, int, int, int]:
        """The errors among a burst's known bits, its good packets, bytes corrected in those, and new payload bytes."""
        packets, errors, corrected = self.incoming.unpack(frame, np.asarray(decided, np.uint8))
        payload = self.bridge.take(frame, packets) if self.bridge else 0
        for packet in packets:
            if self.receiver and packet.kind in (Kind.FILE, Kind.FILE_END):
                payload += self.receiver.take(packet)
            elif self.sender and packet.kind == Kind.ACK:
                self.sender.take(frame, packet)
        return errors, len(packets), corrected, payload

    def restart(self) -> None:
        """Begin afresh, with another end that knows nothing of what has been sent so far."""
        if self.sender:
            self.sender.rewind()
        if self.bridge:
            self.bridge.restart()

    def close(self) -> None:
        for part in (self.sender, self.receiver, self.bridge):
            if part:
                part.close()
