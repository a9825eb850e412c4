"""Full memory and NCCL's errors. Those of a GPU are made up, in torch's words."""

import threading
from functools import partial

import numpy as np
import pytest
import torch
from torch import distributed

from app import fit
from app.common.errors import RunFailed
from app.training.failures import explaining_failures
from tests.helpers.processes import SIRS, at_iteration, launch

NCCL = "NCCL error in: NCCLUtils.cpp:94, invalid usage\nLast error:\nDuplicate GPU detected : rank 0 and rank 1"
GPU_FULL = "CUDA out of memory. Tried to allocate 25.60 GiB. If reserved but unallocated memory is large try this."


def fail(error, *ignored):
    raise error


@pytest.mark.parametrize(
    ("action", "message"),
    [
        (lambda: torch.empty(2**58), "This machine ran out of memory"),
        (lambda: np.empty(2**58), r"This machine ran out of memory \(Unable to allocate"),
        (partial(fail, torch.OutOfMemoryError(GPU_FULL)), r"The GPU ran out of memory \(.*25.60 GiB\)\. Lower"),
        (partial(fail, RuntimeError("CUDA error: CUBLAS_STATUS_ALLOC_FAILED")), "The GPU ran out"),
        (partial(fail, distributed.DistBackendError(NCCL)), "Duplicate GPU detected"),
        (partial(fail, RuntimeError("[gloo/transport/tcp/pair.cc:534] Connection closed by peer")), "Another rank"),
    ],
)
def test_a_failure_of_the_machine_is_explained(action, message):
    with pytest.raises(RunFailed, match=message), explaining_failures():
        action()


def test_any_other_error_keeps_its_traceback():
    with pytest.raises(RuntimeError, match="size"), explaining_failures():
        torch.ones(2) + torch.ones(3)


def test_a_fit_that_runs_out_of_memory_says_what_to_lower_and_how_to_resume(tmp_path, monkeypatch, capsys):
    at_iteration(0, partial(fail, torch.OutOfMemoryError(GPU_FULL)), monkeypatch.setattr)
    assert fit.main([*SIRS, f"out={tmp_path}"]) == 1
    message = capsys.readouterr().err
    assert "training.sleep.batch_size" in message and "resume=true" in message


def fail_on_the_second(error, rank):
    """As under NCCL, an orderly end would never come."""
    distributed.destroy_process_group = threading.Event().wait
    if rank == 1:
        at_iteration(0, partial(fail, error))


@pytest.mark.parametrize(
    ("error", "message"), [(distributed.DistBackendError(NCCL), "Duplicate GPU"), (MemoryError(), "out of memory")]
)
def test_an_error_on_one_rank_is_shown_and_ends_both(error, message, tmp_path):
    first, second = launch(["fit", *SIRS, f"out={tmp_path}"], 2, partial(fail_on_the_second, error))
    assert (first.code, second.code) == (1, 1) and "Traceback" not in first.output + second.output
    assert message in second.output and "Another rank" in first.output
