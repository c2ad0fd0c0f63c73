"""How runs show the latent process: with noise, or censored at a bound."""
