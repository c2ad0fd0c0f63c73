"""The Vecchia likelihood: its value and derivatives."""
