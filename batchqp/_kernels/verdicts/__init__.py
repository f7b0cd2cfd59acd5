"""The checks behind every status. They read the problem as given, never a method's factors."""
