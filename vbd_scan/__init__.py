"""Scan images for the triggers in a bundle."""
