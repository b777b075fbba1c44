"""Stage 7: a classifier trained on what the scanner left, and what the triggers do to it."""
