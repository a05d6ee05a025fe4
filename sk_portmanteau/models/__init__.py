"""Fitted models that can be simulated and refitted a batch at a time."""
