"""Marks in pictures and words."""
