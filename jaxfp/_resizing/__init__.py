"""The resizing formula, and the equations for its multiplier and for coupled variables."""
