"""Peer methods, configured for the same problems. No module in this package imports SBMI."""
