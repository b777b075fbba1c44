"""Decoding and scoring in other processes, so that a file can cost no more than itself.

Workers are plain subprocesses. `multiprocessing` would either fork a process that has threads or
run the user's script again, and neither suits a library.
"""
