"""The differentiable Warren-Cowley counter."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch

from sroase.core.errors import InputError
from sroase.lattice.shells import Shells
from sroase.order.counting import compute_alpha


class _NeighborSum(torch.autograd.Function):
    """Sum values (N, C) over the neighbors of each site in one shell. The map is linear and self-adjoint."""

    @staticmethod
    def forward(values: torch.Tensor, neighbors: torch.Tensor, offsets: torch.Tensor) -> torch.Tensor:
        return torch.nn.functional.embedding_bag(neighbors, values.detach().contiguous(), offsets, mode="sum")

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[torch.Tensor, ...], output: torch.Tensor) -> None:
        ctx.bonds = inputs[1:]

    @staticmethod
    def backward(ctx: Any, *gradients: torch.Tensor) -> tuple[torch.Tensor, None, None]:
        return _NeighborSum.apply(gradients[0], *ctx.bonds), None, None

    @staticmethod
    def jvp(ctx: Any, *tangents: torch.Tensor) -> torch.Tensor:
        return _NeighborSum.apply(tangents[0], *ctx.bonds)

    @staticmethod
    def vmap(info: Any, in_dims: tuple[Any, ...], *inputs: torch.Tensor) -> tuple[torch.Tensor, int]:
        values = inputs[0].movedim(in_dims[0], 1)
        return _NeighborSum.apply(values.flatten(1), *inputs[1:]).reshape(values.shape), 1


class SoftCounter:
    """Alpha as a differentiable torch function of soft occupancies ``(..., N, K)``, whose rows sum to one.

    A call returns ``(..., shells, K, K)`` in O(N) time, and equals `warren_cowley` for one-hot input. It uses the
    device and dtype of its input, and supports ``torch.func.vmap``.

    Args:
        shells: The bonds, from `find_shells`.
        groups: The sublattice index of each of the K kinds, if the shells span several. Default: one sublattice.

    Example:
        >>> import sroase as sro
        >>> import torch
        >>> counter = sro.SoftCounter(sro.find_shells(sro.build_lattice("bcc", 3, "NiAl")))
        >>> counter(torch.eye(2).repeat(27, 1))[:, 0, 1].tolist()
        [-1.0, 1.0]
    """

    def __init__(self, shells: Shells, *, groups: Sequence[int] | np.ndarray | None = None) -> None:
        self.shells, self.groups = shells, None if groups is None else np.asarray(groups)
        self._bonds: list[tuple[torch.Tensor, torch.Tensor]] = []
        for index in range(len(shells)):
            shell = shells.select_shells(slice(index, index + 1))
            index_dtype = np.int32 if len(shell.neighbors) < 2**31 else np.int64
            self._bonds.append(
                (
                    torch.from_numpy(shell.neighbors.astype(index_dtype)),
                    torch.from_numpy(shell.offsets[:-1].astype(index_dtype)),
                )
            )

    def to(self, device: str | torch.device) -> "SoftCounter":
        """Move the bonds to ``device``, which avoids a transfer in each call."""
        self._bonds = [(neighbors.to(device), offsets.to(device)) for neighbors, offsets in self._bonds]
        return self

    def environments(self, occupancy: torch.Tensor) -> torch.Tensor:
        """Return the number of neighbors of each species around each site, ``(..., shells, N, K)``."""
        site_count = len(self.shells.sites)
        if occupancy.ndim < 2 or occupancy.shape[-2] != site_count or not occupancy.is_floating_point():
            raise InputError(
                f"The occupancy must be a float tensor (..., {site_count}, species); "
                f"got {occupancy.dtype} {tuple(occupancy.shape)}."
            )
        bonds = [(neighbors.to(occupancy.device), offsets.to(occupancy.device)) for neighbors, offsets in self._bonds]
        columns = occupancy.movedim(-2, 0)
        sums = [_NeighborSum.apply(columns.reshape(site_count, -1), *shell).reshape(columns.shape) for shell in bonds]
        return torch.stack([shell_sum.movedim(0, -2) for shell_sum in sums], dim=-3)

    def counts(self, occupancy: torch.Tensor) -> torch.Tensor:
        """Return the bond counts ``(..., shells, K, K)``. Half precision is summed in float32 to avoid overflow."""
        occupancy = occupancy.float() if occupancy.dtype in (torch.float16, torch.bfloat16) else occupancy
        neighbor_counts = self.environments(occupancy)
        return occupancy.mT.unsqueeze(-3) @ neighbor_counts

    def __call__(self, occupancy: torch.Tensor) -> torch.Tensor:
        """Return alpha, ``(..., shells, K, K)``."""
        return compute_alpha(self.counts(occupancy), self.groups).to(occupancy.dtype)
