"""Sections 4.2 to 4.4 of Katzfuss, Guinness and Lawrence (2022), beside the published values."""
