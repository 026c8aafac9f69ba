"""Kernels that Numba compiles once, and the tape: one kernel that runs any recorded graph."""
