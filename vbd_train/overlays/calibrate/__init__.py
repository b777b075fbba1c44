"""Step 7: from what score on is an image flagged?"""
