"""A batch of sparse graphs laid side by side, as torch-geometric batches them.

Axis order, everywhere in the project: ``node`` or ``group``, then ``time``, ``particle``, ``state``, ``exit``.
A *group* is one connected component of one series. The nodes of a group are contiguous.
"""

import inspect
import warnings
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import torch
from jaxtyping import Float, Int, Shaped
from scipy import sparse
from torch import Tensor, nn

from app.common.errors import InputError


@dataclass(frozen=True)
class Graph:
    """The contacts of a batch, as ``batch.graph``: all its groups side by side, as torch-geometric batches them.

    Attributes:
        edge_index: Sources, then targets. An undirected contact is listed both ways.
        edge_weight: Of each edge.
    """

    edge_index: Int[Tensor, "2 edge"]
    edge_weight: Float[Tensor, " edge"]
    group: Int[Tensor, " node"]
    first_node: Int[Tensor, " group"]
    sizes: Int[Tensor, " group"]
    largest: int  # the greatest of `sizes`, known without reading the device

    @property
    def num_nodes(self) -> int:
        return len(self.group)

    @property
    def num_groups(self) -> int:
        return len(self.sizes)

    def incoming(self, values: Float[Tensor, "node ..."]) -> Float[Tensor, "node ..."]:
        """For each node, the weighted sum of the values of the nodes that act on it.

        Args:
            values: One or more numbers for each node.
        """
        return self._neighbour_sum(values, reverse=False)

    def outgoing(self, values: Float[Tensor, "node ..."]) -> Float[Tensor, "node ..."]:
        """For each node, the weighted sum of the values of the nodes that it acts on.

        Args:
            values: One or more numbers for each node.
        """
        return self._neighbour_sum(values, reverse=True)

    def convolve(self, network: nn.Module, values: Float[Tensor, "node ... input"]) -> Float[Tensor, "node ... output"]:
        """Apply a torch-geometric network to every time and particle at once, as copies of the graph side by side.

        Args:
            network: Called as ``network(x, edge_index)``, and with ``edge_weight`` if it takes that.
            values: The nodes' inputs.
        """
        if any(getattr(layer, "cached", False) is True for layer in network.modules()):
            raise InputError("A layer has cached=True, but the graph differs from call to call. Leave that out.")
        copies = values.reshape(self.num_nodes, -1, values.shape[-1]).transpose(0, 1)
        offsets = self.num_nodes * torch.arange(len(copies), device=values.device)
        edge_index = (self.edge_index[:, None] + offsets[:, None]).flatten(1)
        weighted = "edge_weight" in inspect.signature(network.forward).parameters
        more = {"edge_weight": self.edge_weight.to(values.dtype).repeat(len(copies))} if weighted else {}
        outputs = network(copies.flatten(0, 1), edge_index, **more)
        return outputs.unflatten(0, (len(copies), -1)).transpose(0, 1).reshape(*values.shape[:-1], -1)

    def pool(self, values: Float[Tensor, "node ..."]) -> Float[Tensor, "group ..."]:
        """Sum over the nodes of each group.

        Args:
            values: One or more numbers for each node.
        """
        flat = values.reshape(self.num_nodes, -1)
        pooled = _SparseProduct.apply(flat, *self._membership[values.dtype == torch.float64])
        return pooled.view(self.num_groups, *values.shape[1:])

    def to_nodes(self, values: Shaped[Tensor, "group ..."]) -> Shaped[Tensor, "node ..."]:
        """Give each node its group's value.

        Args:
            values: One or more numbers for each group.
        """
        return values.index_select(0, self.group)

    @cached_property
    def adjacency(self) -> tuple[Tensor, Tensor]:
        """The weights as CSR matrices on the CPU: with a row per target, and with a row per source."""
        return _csr_pair(self.edge_index.flip(0), self.edge_weight, (self.num_nodes, self.num_nodes))

    @cached_property
    def _bags(self) -> tuple["_Bags", "_Bags"]:
        """`adjacency` for a GPU, and for single precision on the CPU, where its products are up to 8 times as fast."""
        if self.group.device.type == "cpu":
            by_target, by_source = (
                _Bags(each.crow_indices()[:-1], each.col_indices(), each.values(), each.dtype)
                for each in self.adjacency
            )
            return by_target, by_source
        nodes, found = torch.arange(self.num_nodes, device=self.group.device), []
        for row, column in (self.edge_index.flip(0), self.edge_index):
            row, order = row.sort(stable=True)
            weights = self.edge_weight[order]
            found.append(_Bags(torch.searchsorted(row, nodes), column[order], weights, weights.dtype))
        return found[0], found[1]

    @cached_property
    def _membership(self) -> list[tuple[Any, Any]]:
        """In single precision and in double, which the log weights of large groups need."""
        nodes, kinds = torch.arange(self.num_nodes, device=self.group.device), (torch.float, torch.double)
        if nodes.device.type != "cpu":
            return [(_Bags(self.first_node, nodes, None, kind), _Bags(nodes, self.group, None, kind)) for kind in kinds]
        index, shape = torch.stack([self.group, nodes]), (self.num_groups, self.num_nodes)
        return [_csr_pair(index, torch.ones(self.num_nodes, dtype=kind), shape) for kind in kinds]

    def _neighbour_sum(self, values: Tensor, reverse: bool) -> Tensor:
        flat = values.reshape(self.num_nodes, -1)
        by_csr = values.device.type == "cpu" and self.edge_weight.dtype != torch.float32
        matrices = self.adjacency if by_csr else self._bags
        return _SparseProduct.apply(flat, *(matrices[::-1] if reverse else matrices)).view(values.shape)


@dataclass(frozen=True)
class _Bags:
    """A CSR matrix as bags of embeddings. Its product is one kernel, which stores no message per edge."""

    first: Int[Tensor, " row"]
    column: Int[Tensor, " entry"]
    weights: Float[Tensor, " entry"] | None
    dtype: torch.dtype

    def __matmul__(self, dense: Tensor) -> Tensor:
        return nn.functional.embedding_bag(
            self.column, dense.detach(), self.first, mode="sum", per_sample_weights=self.weights
        )


def _csr_pair(index: Tensor, values: Tensor, shape: tuple[int, int]) -> tuple[Tensor, Tensor]:
    """SciPy sorts the entries by counting, many times faster than torch does."""
    by_row = sparse.csr_array((values.cpu().numpy(), tuple(index.cpu().numpy())), shape=shape)
    return _from_scipy(by_row), _from_scipy(by_row.T.tocsr())


def _from_scipy(matrix: Any) -> Tensor:
    first, column, values = map(torch.from_numpy, (matrix.indptr, matrix.indices, matrix.data))
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Sparse ")  # torch's notices that CSR support is in beta
        return torch.sparse_csr_tensor(first, column, values, matrix.shape, check_invariants=False)


class _SparseProduct(torch.autograd.Function):
    """matrix @ dense, with the transpose at hand: torch would sort it anew in every backward pass."""

    @staticmethod
    def forward(context: Any, dense: Tensor, matrix: Tensor, transposed: Tensor) -> Tensor:
        context.matrices = transposed, matrix
        with torch.autocast("cpu", enabled=False):  # CSR products have no half-precision kernel
            return (matrix @ dense.to(matrix.dtype).contiguous()).to(dense.dtype)

    @staticmethod
    def backward(context: Any, *gradients: Tensor) -> tuple[Tensor, None, None]:
        return _SparseProduct.apply(gradients[0], *context.matrices), None, None
