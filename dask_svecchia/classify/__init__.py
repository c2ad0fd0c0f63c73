"""Two classes, such as runs that fail and runs that do not: a probit Gaussian process."""
