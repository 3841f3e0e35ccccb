"""The search for modes: where to start, how to climb, and which modes matter."""
