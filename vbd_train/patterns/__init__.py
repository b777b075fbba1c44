"""The search for patterns that were laid over whole photographs: blends, stripes and noise.

Each photograph is reduced to 96, 48 and 24 pixels a side. Its Laplacian, divided by the local
contrast, is noise on edges and in texture, but shows what was added wherever the scene is smooth.
Images that share such a residual are gathered, and their mean is the detector. A gap must part them
from all others, and the pattern must reach the middle of the picture, as a frame does not.
"""
