"""Which values of the parameters agree with observations: posteriors and history matching."""
