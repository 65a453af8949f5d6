"""Posterior predictive distributions, for traces, streams, model checks, forecasts and model averages."""
