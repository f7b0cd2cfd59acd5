"""How far the kernels are from what the hardware allows."""
