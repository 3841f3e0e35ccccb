"""Refining and checking a fit when the density can be asked only a few times, at many points each time."""
