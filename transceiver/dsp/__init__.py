"""Signal processing: arrays in, arrays out. Of the rest of the package it imports only the error types."""
