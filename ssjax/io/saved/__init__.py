"""The files that fits are saved in."""
