"""Measuring the real daemon from outside."""
