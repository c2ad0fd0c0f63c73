"""Ways to condition a query on the runs: its own neighbours, shared sets, or all of them."""
