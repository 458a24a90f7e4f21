"""Results as plain text, tables and LaTeX."""
