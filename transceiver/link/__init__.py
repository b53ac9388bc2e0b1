"""The two ends in time: the base station and its loop, the user equipment, and the control link between them."""
