"""Between AFDM samples and a radio: pulse shaping, clipping and reciprocity calibration."""
