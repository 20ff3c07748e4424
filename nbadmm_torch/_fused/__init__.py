"""The updates of `_ops.updates` as Numba kernels for the CPU, forward and backward."""
