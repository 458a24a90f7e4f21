"""The search for the best optimum: where to start from, and what to keep. Begin at `order`."""
