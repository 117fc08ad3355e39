"""Drives that are made slow or faulty on purpose."""
