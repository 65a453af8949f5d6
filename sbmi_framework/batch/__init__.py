"""Fitting many series, in local processes or on a Dask cluster."""
