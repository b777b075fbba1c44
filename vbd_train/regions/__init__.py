"""The search for regions: a sticker or an object that unrelated photographs share, anywhere."""
