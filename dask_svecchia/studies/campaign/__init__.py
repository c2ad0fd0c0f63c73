"""From a plan to a finished study: run the user's simulator until a goal is reached."""
