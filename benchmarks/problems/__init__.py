"""The problems, written as their owners would write them."""
