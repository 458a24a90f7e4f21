"""From a problem file to a `Problem`. No solver, and no numerical library, is known here."""
