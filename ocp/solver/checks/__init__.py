"""The evidence that an answer is right. Nothing here trusts a solver's status."""
