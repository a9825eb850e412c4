"""Gradients by differences."""

import numpy as np
import torch

from tests.helpers.models import Enumeration


@torch.no_grad()
def numerical_gradient(model, group, times, step=1e-5):
    raw, slopes = model.named.raw, []
    for shift in step * torch.eye(len(raw), dtype=raw.dtype):
        raw += shift
        above = Enumeration(model, group, times).log_likelihood
        raw -= 2 * shift
        slopes.append((above - Enumeration(model, group, times).log_likelihood) / (2 * step))
        raw += shift
    return np.array(slopes)
