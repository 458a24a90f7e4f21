"""Simulation: one loop over events (`integrator`), with a stepper for each kind of dynamics.

It shares no stepping with the methods that optimise, so it can check their answers.
"""
