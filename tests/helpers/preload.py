"""What the fork server does once, so that no forked run has to: the imports, and loading the compiled kernels."""

import contextlib
import gc
import io
import tempfile

import torch
import torch._dynamo  # an optimizer's first step imports it

import app.fire.paper.problem
import app.fire.weeks
import app.runs.run  # noqa: F401
from app import infer
from tests.helpers.processes import SIRS

# Thread pools do not survive a fork, so none may start: one thread, and no backward pass.
torch.set_num_threads(1)
with tempfile.TemporaryDirectory() as scratch, contextlib.redirect_stdout(io.StringIO()):
    infer.main([*SIRS, "training.warmup=0", f"out={scratch}"])
gc.freeze()  # or each child's first collection would copy every page
