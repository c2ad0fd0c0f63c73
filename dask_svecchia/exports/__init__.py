"""A distilled copy as source code, or as a graph, that needs nothing of this package."""
