"""Simulated p-values."""
