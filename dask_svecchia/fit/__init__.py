"""How a process is found from runs."""
