"""A primal-dual active-set method for one problem at a time, with vectors along the problem."""
