"""The colours in which photographs are compared."""

import numpy as np

# Brightness and two differences of colour. Photographs vary less in those, so they count for more.
OPPONENT = np.array([[1, 1, 1], [3, -3, 0], [1.5, 1.5, -3]], np.float32) / 3
