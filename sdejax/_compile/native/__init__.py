"""On a CPU, a loop of scalar arithmetic becomes one kernel, compiled by LLVM and called by XLA.

XLA would make a kernel for each result of a step, at 10 ms or more apiece, and would repeat in each
the work that they share.
"""
