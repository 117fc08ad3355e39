"""Passing an array from Linux md to toleraid and back, in place.

Either way, every drive first gives up its old superblocks for a marker, and only then is any given new ones.
So at most one of the two can ever start the array, and the markers hold all that it takes to finish.
"""
