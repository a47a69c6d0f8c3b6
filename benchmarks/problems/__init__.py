"""The problems, written as their owners would write them, or planted around a known answer."""
