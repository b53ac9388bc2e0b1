"""Puts the parts together: checks settings, opens radios, and runs one process or all three."""
