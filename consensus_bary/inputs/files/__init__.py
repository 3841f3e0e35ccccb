"""Readers for tables, Stan data and draws, as people really save them."""
