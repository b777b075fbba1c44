"""Pixels to margins."""
