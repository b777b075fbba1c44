"""The training commands. They import PyTorch only once they run, and only they print."""
