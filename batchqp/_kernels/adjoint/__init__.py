"""The backward pass, from a loss's gradient in the answer to one in every array."""
