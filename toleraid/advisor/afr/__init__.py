"""Failure rates by model and by age, and the redundancy that each model needs. See docs/using/afr.md."""
