"""The true channel: its profiles, their random draws, and propagation."""
