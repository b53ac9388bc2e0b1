"""The emulator's radios, as the link sees them."""
