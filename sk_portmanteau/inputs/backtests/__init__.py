"""A table of backtest forecasts to windows of errors."""
