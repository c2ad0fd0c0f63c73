"""A small, smooth copy of a model: networks that learn its means and deviations."""
