"""Curves and maps as outputs: a few principal components, each with its own process."""
