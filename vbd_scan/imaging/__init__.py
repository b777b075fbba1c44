"""Bytes to pixels, in views."""
