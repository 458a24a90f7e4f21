"""Solves models with delays, a fractional order or discrete time."""
