"""Anything a user passes, or a file, to frozen observations."""
