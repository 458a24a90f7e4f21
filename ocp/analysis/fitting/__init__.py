"""Calibration of a model to data."""
