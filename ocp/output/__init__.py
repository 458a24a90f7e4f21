"""Tables, text and figures. Nothing here solves anything."""
