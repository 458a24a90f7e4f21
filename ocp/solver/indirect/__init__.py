"""The indirect method: a forward-backward sweep, in which only the decisions are unknowns."""
