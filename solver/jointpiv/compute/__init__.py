"""What the numba kernels are built from: compiling, threads and SIMD. No science."""
