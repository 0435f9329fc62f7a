"""Vectors as single values inside Numba kernels.

Numba unrolls a loop of 16 into scalar code before it can vectorise it. LLVM's own vector types
become AVX or NEON instructions, whichever the machine has.
"""
