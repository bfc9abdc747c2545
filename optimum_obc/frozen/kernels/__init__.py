"""CPU kernels, written in LLVM IR and compiled on first use by llvmlite, which comes with Numba."""
