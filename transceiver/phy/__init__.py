"""The physical layer: one burst in, one burst out. It knows no radio, socket, seed or settings."""
