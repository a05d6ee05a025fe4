"""Cross-correlation of two series, and correlation along a covariate."""
