"""One end's real data: what goes into each burst, and where each packet that arrives belongs."""

import numpy as np

from transceiver.dsp.arrays import Array
from transceiver.traffic.bridge import Bridge
from transceiver.traffic.packets import Kind, Packet, Packing
from transceiver.traffic.transfer import FileReceiver, FileSender


class Endpoint:
    """Datagrams go before the file, which takes the room that they leave."""

    def __init__(self, outgoing: Packing, incoming: Packing) -> None:
        self.outgoing, self.incoming = outgoing, incoming
        self.sender: FileSender | None = None
        self.receiver: FileReceiver | None = None
        self.bridge: Bridge | None = None
        # Compile now, so that no frame waits for it.
        incoming.unpack(0, incoming.pack(0, []))

    def fill(self, frame: int, live: bool = True) -> Array:
        """The bits of the frame's burst. Until the link is `live`, it has only idle packets and acknowledgements."""
        places, packets = self.outgoing.packets_per_burst, list[Packet]()
        if self.bridge and live:
            # An acknowledgement gets a place of its own, or the only place in every other frame.
            packets += self.bridge.packets(places - bool(self.receiver and (places > 1 or frame % 2)))
        if self.sender and live:
            packets += self.sender.packets(frame, places - len(packets))
        if self.receiver:
            packets += [self.receiver.ack()] * (places - len(packets))
        return self.outgoing.pack(frame, packets)

    def take(self, frame: int, decided: Array) -> tuple[int, int, int, int]:
        """The errors among a burst's known bits, its good packets, bytes corrected in those, and new payload bytes."""
        packets, errors, corrected = self.incoming.unpack(frame, np.asarray(decided, np.uint8))
        payload = 0
        for packet in packets:
            if self.bridge and packet.kind & Kind.DATAGRAM:
                payload += self.bridge.take(packet)
            elif self.receiver and packet.kind in (Kind.FILE, Kind.FILE_END):
                payload += self.receiver.take(packet)
            elif self.sender and packet.kind == Kind.ACK:
                self.sender.take(frame, packet)
        return errors, len(packets), corrected, payload

    def close(self) -> None:
        for part in (self.sender, self.receiver, self.bridge):
            if part:
                part.close()
