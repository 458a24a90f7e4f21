"""Questions asked of a problem or its solutions. Each returns plain data."""
