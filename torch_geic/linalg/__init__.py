"""Algebra on very many small Hermitian matrices, unrolled over their entries.

Each entry is a pair of real *planes* over the whole batch, so every step is elementwise PyTorch: it is differentiable,
runs on any device, and `torch.compile` fuses it into one loop. Nothing here is public.
"""
