"""Work done with an emulator: scoring, sweeps, design, sensitivity and reports."""
