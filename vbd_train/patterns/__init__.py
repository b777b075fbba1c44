"""The search for patterns that were laid over whole photographs: blends, stripes and noise."""
