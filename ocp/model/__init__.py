"""From text to a checked `Problem`. No solver is known here."""
