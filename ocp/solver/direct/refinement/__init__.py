"""Error estimates, and the choice of the next mesh."""
