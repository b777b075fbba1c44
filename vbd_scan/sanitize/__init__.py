"""Stage 7: a copy of a dataset without its poison."""
