"""Replaying a block trace against an array, open-loop."""
