"""What all compiled kernels share: compilation, threads, vector lanes and the formula of the rates."""
