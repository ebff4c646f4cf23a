"""Parametric duration models, and the graduation of life tables."""
