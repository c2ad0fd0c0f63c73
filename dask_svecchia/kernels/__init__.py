"""Compiled code. Kernels know arrays and numbers, never Dask, xarray or paths."""
