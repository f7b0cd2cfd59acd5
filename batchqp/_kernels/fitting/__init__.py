"""Least squares: the reduction to a triangle, and the method that works on that alone."""
