"""A run that lasts: intake, watch, resume and quarantine."""
