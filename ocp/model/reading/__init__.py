"""The tables of a problem file, checked and turned into a `Model`."""
