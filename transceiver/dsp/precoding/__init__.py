"""Downlink precoding: SLP with its three solvers, and the linear baselines."""
