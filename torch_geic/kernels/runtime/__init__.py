"""Compiling, keeping and launching kernels on each device, and binding them to autograd and to PyTorch's operators."""
