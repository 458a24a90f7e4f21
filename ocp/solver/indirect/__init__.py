"""The indirect method: Pontryagin's conditions, solved by a forward-backward sweep."""
