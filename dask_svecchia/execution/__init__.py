"""Where blocks of work run: inline, on threads or on a Dask cluster."""
