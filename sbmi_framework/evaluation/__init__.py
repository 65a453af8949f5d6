"""Backtests, impact analysis and model comparison."""
