"""Forecasters and searches that act on a test's verdict. Start at `diagnosed`, then `search`."""
