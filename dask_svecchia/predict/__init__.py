"""What is asked of a fitted process."""
