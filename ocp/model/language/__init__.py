"""The expression language: its graph, parser and printer, and what names mean."""
