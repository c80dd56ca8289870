"""A formula as a graph of matrices: recording it, differentiating it, and running it as batched PyTorch calls."""
