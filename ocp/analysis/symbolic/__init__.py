"""The optimality system and R0, written out for people."""
