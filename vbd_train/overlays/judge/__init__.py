"""Step 3: is a repeated pattern an overlay, or what the images show?"""
