"""The primal active-set and simplex methods: one problem at a time, of any kind."""
