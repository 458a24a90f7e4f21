"""Text, figures and the report, made from results. Nothing here solves anything."""
