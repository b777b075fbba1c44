"""First guesses at which images carry a mark."""
