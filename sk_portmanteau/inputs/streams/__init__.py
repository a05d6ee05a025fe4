"""Errors that arrive in pieces, read so that the pieces fit together."""
