"""The results of statsmodels, arch, pmdarima, statsforecast and scikit-learn to a fitted model."""
