"""The scanner's speed, beside the limit that decoding sets and a plain PyTorch baseline."""
