"""Internal: the inference loop, the fit that it advances, and the snapshots that turn a fit into a posterior."""
