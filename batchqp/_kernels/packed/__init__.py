"""Active-set methods for one problem at a time, with vectors along the problem.

`from_minimum` works on a `span`. `descent` and `ascent` work on a `basis`, from a `vertex`.
"""
