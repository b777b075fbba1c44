"""Whether something that some images share goes with their boxes, masks, captions or labels."""
