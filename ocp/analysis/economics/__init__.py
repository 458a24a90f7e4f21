"""Which strategy is worth its cost."""
