"""What numba kernels are built from: the compiler's settings, a SIMD type and an FFT."""
