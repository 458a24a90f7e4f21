"""What a run needs around the maths: workers, time limits, optional extras, display."""
