"""A path to a lazy stream of samples, each with its name, label and split."""
