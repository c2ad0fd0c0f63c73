"""What is added to the latent process: trends, a cheaper fidelity, and shared errors."""
