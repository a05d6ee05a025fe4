"""The tests of a table of backtest forecasts. Start at `validator`."""
