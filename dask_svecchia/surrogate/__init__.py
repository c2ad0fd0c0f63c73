"""The one interface through which studies, reports and commands know a model."""
