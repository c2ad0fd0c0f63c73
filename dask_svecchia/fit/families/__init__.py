"""Many outputs of one set of runs: those that are alike share a covariance, and so its factor."""
