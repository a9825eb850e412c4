"""Inference and learning for latent interacting particle systems."""

import os

# After each parallel operation, torch's OpenMP threads spin for milliseconds on the cores that the compiled kernels
# need next. This shortens the spin, if torch is not yet imported and the user has not chosen otherwise.
if "OMP_WAIT_POLICY" not in os.environ:
    os.environ.setdefault("GOMP_SPINCOUNT", "10000")
