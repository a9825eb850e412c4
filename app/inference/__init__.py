"""The SMC loop, resampling, the guide, Gibbs sweeps and the exact solver."""
