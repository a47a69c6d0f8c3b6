"""The loop for every problem that is coupled, or whose higher derivatives are unknown."""
