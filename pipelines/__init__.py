"""Runnable studies. Each is started as ``python -m pipelines.NAME``."""
