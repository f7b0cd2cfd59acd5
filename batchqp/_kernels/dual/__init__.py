"""The dual active-set method, on factors of its own or on a tableau that a batch shares."""
