"""The interior-point, penalty and conjugate-gradient methods, and the frame that they share."""
