"""A detector and its thresholds, for a mark that stands."""
