"""The control link between the BS and the UE, over ZeroMQ."""
