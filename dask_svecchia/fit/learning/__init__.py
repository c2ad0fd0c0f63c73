"""How a learned trend is trained, tried and judged."""
