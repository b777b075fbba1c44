"""Find the triggers in a dataset and export their detectors. Use it through the commands."""
