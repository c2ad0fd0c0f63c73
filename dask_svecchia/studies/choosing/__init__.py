"""Choosing runs: designs that fill the gaps, and searches for an optimum."""
