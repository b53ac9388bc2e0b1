"""What a sweep's frames run on: the block model, the emulated link, or radios."""
