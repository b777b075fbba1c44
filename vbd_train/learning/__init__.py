"""Batches, the training loop and networks, shared by every search."""
