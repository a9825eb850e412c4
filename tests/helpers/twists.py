"""Twists bound to a batch."""

import torch

from app.config.inference import InferenceOptions
from app.config.schema import NetworkOptions
from app.model.batch import make_batch
from app.twists.build import build_method
from tests.helpers.models import branching, design, observe, scramble


def bound(name="twistnet-kl", make=branching, guide=True, groups=None, **network):
    torch.manual_seed(0)
    model = make()
    groups = groups or [observe(model, design(nodes=4, end=2.5), missing=0), observe(model, design(nodes=2), 1, 0)]
    method = build_method(model, groups, InferenceOptions(method=name, guide=guide), NetworkOptions(**network))
    batch = make_batch(groups, 0.25)
    return model, batch, scramble(method, 1.0).proposal(model, batch).twist.joint


def changed(states, node, value):
    copy = states.clone()
    copy[node] = value
    return copy
