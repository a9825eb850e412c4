import gc
import os
import sys
from pathlib import Path

import pytest

from app.config.terminal import FEW_COLLECTIONS

# W&B must never reach for the network, whoever is logged in on this machine.
os.environ["WANDB_MODE"] = "offline"
os.environ["WANDB_ERROR_REPORTING"] = "false"
gc.set_threshold(FEW_COLLECTIONS)  # as the commands do


@pytest.fixture(scope="session")
def shared_data():
    folder = Path(__file__).resolve().parents[2] / "shared" / "data"
    if not folder.is_dir():
        pytest.skip("the reference data sets (../shared/data) are not beside this checkout")
    return folder


@pytest.fixture(autouse=True)
def first_rank():
    """Lightning keeps the rank of a made-up cluster in a global, and its loggers write on rank 0 alone."""
    yield
    for name in ("lightning.fabric.utilities.rank_zero", "lightning_utilities.core.rank_zero"):
        if module := sys.modules.get(name):
            module.rank_zero_only.rank = 0


def pytest_collection_finish():
    gc.freeze()  # the libraries are loaded by now, and no later collection need search them
