"""A GPU without one: tensors that claim another device and carry real numbers, under CUDA's rules.

They claim torch's meta device, so the product takes every path that it takes off the CPU.
"""

import sys
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any
from unittest.mock import patch

import torch
from lightning.pytorch.accelerators import CUDAAccelerator
from torch import Tensor
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode

import app

CPU, DEVICE = torch.device("cpu"), torch.device("meta")
APP = str(Path(app.__file__).parent)
aten: Any = torch.ops.aten
COPIES = (aten._to_copy.default, aten.copy_.default)
INDEXING = (aten.index.Tensor, aten.index_put_.default, aten.index_put.default, aten._index_put_impl_.default)
NO_KERNEL = ("empty", "empty_like", "empty_strided", "new_empty", "new_empty_strided", "_unsafe_view", "lift_fresh")
WAITING = ("_local_scalar_dense", "equal", "nonzero", "bincount", "_unique2", "masked_select", "_linalg_check_errors")


class OnDevice(Tensor):
    held: Tensor
    __torch_function__: Any = torch._C._disabled_torch_function_impl
    is_meta: Any = False  # or loading weights would take it for a tensor with no numbers

    @staticmethod
    def __new__(cls, held: Tensor) -> "OnDevice":
        layout = {"strides": held.stride(), "storage_offset": held.storage_offset(), "dtype": held.dtype}
        tensor: Any = Tensor._make_wrapper_subclass(cls, held.shape, device=DEVICE, **layout)  # type: ignore[arg-type]
        tensor.held = held
        return tensor

    @classmethod
    def __torch_dispatch__(cls, operation: Any, types: Any, arguments: Any = (), options: Any = None) -> Any:  # type: ignore[override]
        return StandIn().__torch_dispatch__(operation, types, arguments, options)

    def tolist(self) -> Any:
        return self.detach().cpu().tolist()

    def numpy(self, *, force: bool = False) -> Any:
        if force:
            return self.detach().cpu().numpy()
        raise TypeError("A tensor on the device cannot be read as an array. Use Tensor.cpu() first.")

    def __deepcopy__(self, memo: dict) -> Tensor:
        copy = self.detach().clone().requires_grad_(self.requires_grad)
        return torch.nn.Parameter(copy, self.requires_grad) if isinstance(self, torch.nn.Parameter) else copy


class StandIn(TorchDispatchMode):
    """Refuses what CUDA would refuse, and counts kernels, transfers and reads. Views launch nothing."""

    def __init__(self, by_place: bool = False) -> None:
        super().__init__()
        self.counts, self.places, self.by_place = Counter[str](), Counter[tuple[str, str]](), by_place
        self.largest = 0  # the numbers in the largest tensor that a kernel has made
        self.generators: dict[int, torch.Generator] = {}  # those on the device, by their address

    @property
    def total(self) -> int:
        return self.counts.total()

    def __torch_dispatch__(self, operation: Any, types: Any, arguments: Any = (), options: Any = None) -> Any:
        there: list[OnDevice] = []
        here: list[Tensor] = []

        def unwrap(value: Any) -> Any:
            if isinstance(value, OnDevice):
                there.append(value)
                return value.held
            if isinstance(value, Tensor):
                if value.is_meta:
                    raise RuntimeError(f"{operation}: a tensor reached the device unseen")
                here.append(value)
            return type(value)(map(unwrap, value)) if isinstance(value, list | tuple) else value

        plain, named = unwrap(arguments), {name: unwrap(value) for name, value in (options or {}).items()}
        asked = named.get("device")
        ends_there = asked == DEVICE if asked is not None else bool(there)
        if not there and not ends_there:
            self._check_draw(operation, named, False)
            return operation(*plain, **named)
        if asked is not None:
            named["device"] = CPU
        self._check_draw(operation, named, True)
        crossing = operation in COPIES and (bool(here) or not ends_there)
        indexed = operation in INDEXING and isinstance(arguments[0], OnDevice)
        # A single number on the CPU may take part, but not be written to.
        stray = any(each.dim() or (each is arguments[0] and operation._schema.is_mutable) for each in here)
        if stray and operation not in COPIES and not indexed:
            raise RuntimeError(f"{operation}: expected all tensors to be on the same device")
        name = operation._opname
        if crossing or (indexed and any(each.dim() for each in here)):
            self._count("transfers")
        if name in WAITING or (indexed and any(each.dtype == torch.bool for each in there[1:])):
            self._count("reads")
        elif not (crossing or operation.is_view or name in NO_KERNEL or torch.Tag.inplace_view in operation.tags):
            self._count("kernels")
        result = operation(*plain, **named)
        if isinstance(result, Tensor) and not operation.is_view:
            self.largest = max(self.largest, result.numel())
        if torch.Tag.inplace_view in operation.tags:
            with torch._C._DisableTorchDispatch():
                arguments[0].as_strided_(result.shape, result.stride(), result.storage_offset())
        given = {id(each.held): each for each in there} | {id(each): each for each in here}
        return _wrapped(result, given if operation._schema.is_mutable else {}) if ends_there else result

    def _check_draw(self, operation: Any, named: dict[str, Any], on_device: bool) -> None:
        if (source := named.get("generator")) is not None and on_device != (source._cdata in self.generators):
            raise RuntimeError(f"{operation}: the generator is on another device")

    def _count(self, kind: str) -> None:
        self.counts[kind] += 1
        if self.by_place:
            frame, names = sys._getframe(), []
            while frame := frame.f_back:  # type: ignore[assignment]
                if frame.f_code.co_filename.startswith(APP):
                    names.append(frame.f_code.co_name)
            self.places[kind, "/".join(names[::-1])] += 1

    def generator(self, device: Any = "cpu") -> torch.Generator:
        if torch.device(device) == CPU:
            return torch._C.Generator()
        made: Any = _DeviceGenerator()
        return self.generators.setdefault(made._cdata, made)


class _DeviceGenerator(torch._C.Generator):
    device: Any = DEVICE


def _wrapped(value: Any, given: dict[int, Tensor]) -> Any:
    if isinstance(value, Tensor):
        return given[id(value)] if id(value) in given else OnDevice(value)
    return type(value)(_wrapped(each, given) for each in value) if isinstance(value, list | tuple) else value


class _FromPython(TorchFunctionMode):
    """Torch turns Python's data into tensors below the dispatcher. Here they are made on the CPU and sent."""

    def __torch_function__(self, function: Callable, types: Any, arguments: Any = (), options: Any = None) -> Any:
        options = options or {}
        if function in (torch.tensor, torch.as_tensor) and torch.device(options.get("device") or CPU) == DEVICE:
            return function(*arguments, **options | {"device": None}).to(DEVICE)
        if function is Tensor.new_tensor and isinstance(arguments[0], OnDevice):
            return torch.tensor(arguments[1], **{"dtype": arguments[0].dtype} | options).to(DEVICE)
        if function in (Tensor.__getitem__, Tensor.__setitem__) and isinstance(arguments[0], OnDevice):
            tensor, index, *values = arguments
            index = tuple(map(_as_index, index)) if isinstance(index, tuple) else _as_index(index)
            values = [each if isinstance(each, Tensor) else tensor.new_full((), each) for each in values]
            return function(tensor, index, *values)
        return function(*arguments, **options)


def _as_index(value: Any) -> Any:
    return torch.as_tensor(value) if isinstance(value, list) or type(value).__name__ == "ndarray" else value


class _Accelerator(CUDAAccelerator):
    setup_device = setup = teardown = staticmethod(lambda *_: None)  # type: ignore[assignment]
    is_available = staticmethod(lambda: True)
    parse_devices = staticmethod(lambda devices: [0])
    get_parallel_devices = staticmethod(lambda devices: [DEVICE])


@contextmanager
def stand_in(by_place: bool = False) -> Iterator[StandIn]:
    """Within this block the machine has a GPU. `by_place` also counts by the product's call stack, which is slower."""
    device = StandIn(by_place)

    class Generator(torch._C.Generator):
        def __new__(cls, kind: Any = "cpu") -> Any:
            return device.generator(kind)

    with ExitStack() as stack:
        stack.enter_context(
            patch("app.training.trainer._accelerator", lambda asked: "cpu" if asked == "cpu" else _Accelerator())
        )
        for name in ("torch.Generator", "app.inference.sharing.Generator"):
            stack.enter_context(patch(name, Generator))
        stack.enter_context(_FromPython())
        yield stack.enter_context(device)
