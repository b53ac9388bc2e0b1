"""Channel estimation from pilots: SBL, and its baselines."""
