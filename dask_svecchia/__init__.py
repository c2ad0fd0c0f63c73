"""Fast emulation of computer models with the scaled Vecchia Gaussian process."""
