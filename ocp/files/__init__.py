"""The one reader for tables: case series, cost tables, policies, matrices and samples."""
