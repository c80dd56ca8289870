"""From a graph to a program on real numbers, and from that to LLVM IR or CUDA C++. Nothing here runs a kernel."""
