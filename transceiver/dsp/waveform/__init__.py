"""The AFDM waveform, and what a channel does to it."""
