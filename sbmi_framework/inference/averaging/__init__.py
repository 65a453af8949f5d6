"""Several models of one series, run side by side and weighted by their evidence."""
