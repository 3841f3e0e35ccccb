"""Fetching fresh memory for each temporary array costs more than the arithmetic on it."""


def keep_freed_memory() -> None:
    """Once a block this large has been freed, glibc keeps smaller ones for the next array."""
    bytes(32_000_000)  # its pages are never touched
