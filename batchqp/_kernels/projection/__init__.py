"""Gradient projection, for problems with bounds alone."""
