"""Runs in memory, in tables and in Zarr stores."""
