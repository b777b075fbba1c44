"""A step for worker processes, in a module that is quick to import."""

import os


def row_unless_two(row, decoded, data):
    return os._exit(3) if row == 2 else row
