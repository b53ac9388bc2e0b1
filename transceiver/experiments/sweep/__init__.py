"""Runs a campaign in batches, keeps its progress in a folder, and writes its table and plot."""
