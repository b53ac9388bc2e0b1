"""Channel tracking: from the estimates at the pilots to the channel at any time."""
