"""Populations of particles that close in on a target. They know nothing of emulators."""
