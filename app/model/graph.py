"""A batch of sparse graphs laid side by side, as torch-geometric batches them.

Axis order, everywhere in the project: ``node`` or ``group``, then ``time``, ``particle``, ``state``, ``exit``.
A *group* is one connected component of one series. The nodes of a group are contiguous.
"""

import inspect
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import torch
from jaxtyping import Float, Int, Shaped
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

    def locate(self, node: int) -> tuple[int, int]:
        """Its group, and its position there."""
        group = int(self.group[node])
        return group, node - int(self.first_node[group])

    def incoming(self, values: Float[Tensor, "node ..."]) -> Float[Tensor, "node ..."]:
        """For each node, the weighted sum of the values of the nodes that act on it.

        Args:
            values: One or more numbers for each node.
        """
        return _SparseProduct.apply(values, *self._bags)

    def outgoing(self, values: Float[Tensor, "node ..."]) -> Float[Tensor, "node ..."]:
        """For each node, the weighted sum of the values of the nodes that it acts on.

        Args:
            values: One or more numbers for each node.
        """
        return _SparseProduct.apply(values, *self._bags[::-1])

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
        if values.device.type != "cpu":  # there a bag is summed by one serial loop
            dtype = torch.promote_types(values.dtype, torch.float)
            sums = values.new_zeros(self.num_groups, *values.shape[1:], dtype=dtype)
            return sums.index_add(0, self.group, values.to(dtype)).to(values.dtype)
        return _SparseProduct.apply(values, *self._membership)

    def to_nodes(self, values: Shaped[Tensor, "group ..."]) -> Shaped[Tensor, "node ..."]:
        """Give each node its group's value.

        Args:
            values: One or more numbers for each group.
        """
        return values.index_select(0, self.group)

    @cached_property
    def _bags(self) -> list["_Bags"]:
        """The weights by target, and by source. Products are up to 8 times as fast as torch's own CSR."""
        nodes = torch.arange(self.num_nodes, device=self.group.device)
        found = []
        for row, column in (self.edge_index.flip(0), self.edge_index):
            row, order = row.sort(stable=True)
            found.append(_Bags(torch.searchsorted(row, nodes).int(), column[order].int(), self.edge_weight[order]))
        return found

    @cached_property
    def _membership(self) -> tuple["_Bags", "_Bags"]:
        nodes = torch.arange(self.num_nodes, device=self.group.device)
        return _Bags(self.first_node, nodes, None), _Bags(nodes, self.group, None)


class _Bags(NamedTuple):
    """A CSR matrix as bags of embeddings. Its product is one kernel, which stores no message per edge."""

    first: Int[Tensor, " row"]
    column: Int[Tensor, " entry"]
    weights: Float[Tensor, " entry"] | None


class _SparseProduct(torch.autograd.Function):
    """matrix @ dense, with the transpose at hand: torch would sort it anew in every backward pass."""

    @staticmethod
    def forward(context: Any, dense: Tensor, matrix: _Bags, transposed: _Bags) -> Tensor:
        context.matrices = transposed, matrix
        first, column, weights = matrix
        # Sums need single precision at least, and the log weights of large groups double.
        dtype = torch.promote_types(dense.dtype, torch.float) if weights is None else weights.dtype
        flat = dense.detach().reshape(len(dense), -1).to(dtype).contiguous()
        product = nn.functional.embedding_bag(column, flat, first, mode="sum", per_sample_weights=weights)
        return product.to(dense.dtype).view(len(first), *dense.shape[1:]).detach()

    @staticmethod
    def backward(context: Any, *gradients: Tensor) -> tuple[Tensor, None, None]:
        return _SparseProduct.apply(gradients[0], *context.matrices), None, None
