"""What a fitted process is."""
