"""R0, equilibria, sensitivity, scans and fitting."""
