"""The one loop that every method runs in: its start, KKT test, stopping rules and reports."""
