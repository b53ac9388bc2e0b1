"""Timing and frequency synchronisation, for the beacon, the uplink and the downlink."""
