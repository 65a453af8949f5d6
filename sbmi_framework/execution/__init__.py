"""Execution of filters: on threads of this process, or on a Dask cluster."""
