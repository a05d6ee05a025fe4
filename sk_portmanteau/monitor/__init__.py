"""The monitor of errors that arrive over time. Start at `estimator`."""
