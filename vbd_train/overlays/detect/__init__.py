"""Step 5: does this image carry it?"""
