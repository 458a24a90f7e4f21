"""The sources of starts. Each is a generator, and `order` says when it is asked."""
