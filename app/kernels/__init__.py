"""What all compiled kernels share: compilation, threads, vector lanes and the formula of the rates.

numba is slow to import, and `exact` seldom needs it. So the engine imports a kernel in the function that calls it.
"""

WIDTH = 16  # lanes

Targets = tuple[tuple[int, ...], ...]
"""Where each exit of each state leads. As a tuple its shape is known at compile time, so loops unroll."""
