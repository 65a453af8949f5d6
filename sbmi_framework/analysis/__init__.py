"""Quantities computed from a fit: traces, forecasts, smoothed states and state summaries."""
