"""From the superblocks that were found to an array that can serve: inventory, and then recovery."""
