"""Failures of the machine, not of the input, in words that say what to do."""

from collections.abc import Iterator
from contextlib import contextmanager

import torch
from torch import distributed

from app.common.errors import RunFailed

LOST = "Another rank of this run stopped or cannot be reached. Its own output may say why."
# Only torch's GPU allocator has a type for it. These are the words of its CPU allocator, CUDA, cuBLAS and cuDNN.
_CPU_FULL = ("DefaultCPUAllocator", "std::bad_alloc")
_GPU_FULL = ("out of memory", "_ALLOC_FAILED")


@contextmanager
def explaining_failures() -> Iterator[None]:
    try:
        yield
    except (RuntimeError, MemoryError) as error:
        if (explained := _explained(error)) is None:
            raise
        raise explained from error


def _explained(error: Exception) -> RunFailed | None:
    said = str(error).partition("\nException raised from")[0].strip()  # the rest is a C++ stack
    if "NCCL" in said and (isinstance(error, distributed.DistError) or "NCCL error" in said):
        return RunFailed(f"The GPUs could not work together. NCCL says:\n{said}\nNCCL_DEBUG=INFO shows more.")
    if isinstance(error, MemoryError) or any(words in said for words in _CPU_FULL):
        return _out_of_memory("This machine", said, "")
    if isinstance(error, torch.OutOfMemoryError) or any(words in said for words in _GPU_FULL):
        return _out_of_memory("The GPU", said, " Or free the GPU of other jobs, or set trainer.accelerator=cpu.")
    if isinstance(error, distributed.DistError) or "gloo" in said.lower():  # gloo's errors have no type
        return RunFailed(LOST)
    return None


def _out_of_memory(where: str, said: str, otherwise: str) -> RunFailed:
    # After its figures, torch's message goes on to the allocator's settings.
    figures = said.partition("\n")[0].partition(" If reserved but unallocated")[0].rstrip(".")
    return RunFailed(
        f"{where} ran out of memory{figures and f' ({figures})'}. Lower inference.batch_nodes, which a resumed run may "
        "change. If it happened in training, start anew with a lower training.sleep.batch_size or "
        f"training.wake.batch_size. If one series is too large, lower inference.particles.{otherwise}"
    )
