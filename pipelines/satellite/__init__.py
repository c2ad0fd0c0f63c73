"""The satellite drag study of Katzfuss, Guinness and Lawrence (2022)."""
