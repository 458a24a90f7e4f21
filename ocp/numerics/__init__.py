"""The model as functions of arrays, with its integrators, scaling and trajectories."""
