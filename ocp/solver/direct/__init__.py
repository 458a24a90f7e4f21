"""The direct method: Radau collocation, with the mesh refined until the answer passes its check."""
