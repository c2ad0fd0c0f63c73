"""Trends that are learned from all the runs. The process models what one leaves."""
