"""Tests of a table of backtest forecasts."""
