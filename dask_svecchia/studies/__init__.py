"""Work done with an emulator: scores, sweeps, design, sensitivity and reports."""
