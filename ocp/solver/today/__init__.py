"""A problem with a [past], as the solvers take it."""
