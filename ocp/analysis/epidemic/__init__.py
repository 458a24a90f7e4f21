"""R0 and equilibria."""
