"""SBML models, turned into problem files."""
