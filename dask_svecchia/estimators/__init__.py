"""The classes that users fit, save and load."""
