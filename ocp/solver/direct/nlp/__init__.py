"""The NLP solvers: a file for each."""
