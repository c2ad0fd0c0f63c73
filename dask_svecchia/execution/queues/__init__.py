"""Each batch system's commands and directives, behind the one interface in `system.py`."""
