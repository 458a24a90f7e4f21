"""`optimize` and `simulate`: the two methods, and the check of their answers."""
