"""What `batchqp.torch` and `batchqp.jax` are built on: the checks and the two passes."""
