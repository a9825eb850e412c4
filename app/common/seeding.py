"""Independent random streams from one seed."""

import numpy as np
import torch

TRAINING, EVALUATION, NETWORKS, SIMULATION, ASSESSMENT = range(5)


def stream_seed(*keys: int) -> int:
    """A hash of the keys, 32 bits wide because torch's CPU generator ignores the rest."""
    return int(np.random.SeedSequence([len(keys), *keys]).generate_state(1)[0])


def make_generator(device: torch.device | str, *keys: int) -> torch.Generator:
    return torch.Generator(device).manual_seed(stream_seed(*keys))
