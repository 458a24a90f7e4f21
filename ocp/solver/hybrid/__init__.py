"""Decided values, pulses, triggers and constraints at a time, solved as ordinary problems."""
