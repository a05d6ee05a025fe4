"""Errors that arrive over time, watched by an e-detector."""
