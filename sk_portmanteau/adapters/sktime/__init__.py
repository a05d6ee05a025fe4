"""A fitted sktime forecaster to a fitted model."""
