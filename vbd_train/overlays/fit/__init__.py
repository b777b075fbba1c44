"""Step 4: what are its mask, colours and α?"""
