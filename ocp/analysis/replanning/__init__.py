"""Planning again, as data arrive."""
