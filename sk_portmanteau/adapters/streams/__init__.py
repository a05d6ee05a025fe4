"""A stream of errors to the state of its monitor, and that state to JSON."""
