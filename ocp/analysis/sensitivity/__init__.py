"""How an output depends on the inputs: scans, and partial rank correlation."""
