"""The NLP solvers, and the layouts of a `Transcription` that they work on."""
