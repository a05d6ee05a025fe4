"""Pure functions from arrays of shape (replicate, time, variable) to statistics."""
