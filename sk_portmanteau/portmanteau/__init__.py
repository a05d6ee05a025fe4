"""The test of one model or a panel. Start at `estimator`."""
