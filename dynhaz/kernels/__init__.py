"""The compiler, threads, and the sums over blocks of rows. A model keeps its own kernels."""
