"""A formula as a graph of matrices: recording it, differentiating it, and running it as batched PyTorch calls.

A `Matrix` holds no numbers, so running a formula records a graph, once for each size and set of options. The members of
the batch are called lanes. Running a graph as PyTorch calls, which autograd differentiates, is called the dense route.
Where a derivative has a short closed form, as the GEIC's has, `Matrix.with_gradient_of` gives it to the kernels.
"""
