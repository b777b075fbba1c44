"""An audit: search a dataset, scan it for what was found, and say what that comes to."""
