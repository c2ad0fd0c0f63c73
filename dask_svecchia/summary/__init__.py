"""What a fit found, as facts, verdicts and words."""
