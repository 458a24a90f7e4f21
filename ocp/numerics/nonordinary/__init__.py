"""Integrators for delays, a fractional order and discrete time."""
