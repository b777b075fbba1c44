"""Step 1: where might a class, or the whole set, hold something?"""
