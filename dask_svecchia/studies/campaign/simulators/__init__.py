"""A user's program or function, as the host process of a task runs it."""
