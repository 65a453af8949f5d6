"""Rolling-origin backtests: forecasting from many origins, scoring, and result tables."""
