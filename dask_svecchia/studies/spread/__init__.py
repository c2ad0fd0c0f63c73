"""What uncertain inputs do to the outputs: their spread, and the chance of passing a limit."""
