"""What an image shows, whatever its label says."""
