"""Plumbing: errors, files, sockets and signals."""
