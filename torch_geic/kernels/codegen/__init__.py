"""From a graph to a program on real numbers, and from that to LLVM IR or CUDA C++. Nothing here runs a kernel.

Matrices up to 6×6 are unrolled and larger ones use loops, so compiling takes about as long at any size. On a CPU, 4 to
16 lanes share a vector register, and on a GPU each lane has a thread. Eigenvectors come from Jacobi rotations. To save
memory, a backward pass keeps only the inputs, and computes the rest again. In a loop over T frames, it keeps the state
of every √T-th frame.
"""
