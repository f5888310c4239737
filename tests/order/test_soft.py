import numpy as np
import pytest
import torch
from ase.build import bulk, fcc111

import sroase as sro

THIN_CELL = bulk("Ni", cubic=True).repeat((1, 1, 3))


def make_soft_occupancy(*shape):
    return torch.randn(*shape, generator=torch.Generator().manual_seed(0), dtype=torch.float64).softmax(-1)


def make_one_hot_alloy(atoms):
    atoms, types = atoms.copy(), np.random.default_rng(0).permutation(np.arange(len(atoms)) % 3)
    atoms.symbols = np.array(["Co", "Cr", "Ni"])[types]
    return sro.warren_cowley(atoms, 3), torch.eye(3, dtype=torch.float64)[types]


@pytest.fixture(scope="module")
def counter():
    return sro.SoftCounter(sro.find_shells(THIN_CELL))


@pytest.mark.parametrize("atoms", [THIN_CELL, bulk("Ti").repeat(3), fcc111("Ni", (3, 3, 4), vacuum=6)])
def test_counter_is_exact_on_one_hot_input(atoms):
    order, occupancy = make_one_hot_alloy(atoms)
    counter = sro.SoftCounter(order.shells)
    assert np.array_equal(counter.counts(occupancy), order.counts)
    np.testing.assert_allclose(counter(occupancy), order.alpha, atol=1e-14)


def test_soft_counts_match_dense_adjacency(counter):
    from ase.neighborlist import neighbor_list

    i, j, distance = neighbor_list("ijd", THIN_CELL, 3.9)
    dense, occupancy = np.zeros((2, 12, 12)), make_soft_occupancy(12, 4)
    np.add.at(dense, ((distance > 3).astype(int), i, j), 1)
    np.testing.assert_allclose(counter.counts(occupancy), occupancy.numpy().T @ dense @ occupancy.numpy())


@pytest.mark.parametrize(("dtype", "tolerance"), [(torch.float32, 1e-6), (torch.float16, 1e-3), (torch.bfloat16, 1e-2)])
def test_counter_preserves_dtype_without_overflow(dtype, tolerance):
    order, occupancy = make_one_hot_alloy(bulk("Ni", cubic=True).repeat(20))
    assert order.counts.max() > torch.finfo(torch.float16).max
    alpha = sro.SoftCounter(order.shells)(occupancy.to(dtype))
    assert alpha.dtype == dtype
    np.testing.assert_allclose(alpha.double(), order.alpha, atol=tolerance)


def test_counter_preserves_device(counter):
    alpha = counter(torch.empty(5, 12, 3, device="meta"))
    assert alpha.device.type == "meta" and alpha.shape == (5, 2, 3, 3)


def test_batches_and_vmap_equal_a_loop(counter):
    batch = make_soft_occupancy(2, 4, 12, 3)
    expected = torch.stack([torch.stack([counter(occupancy) for occupancy in row]) for row in batch])
    torch.testing.assert_close(counter(batch), expected)
    torch.testing.assert_close(torch.func.vmap(torch.func.vmap(counter))(batch), expected)
    torch.testing.assert_close(torch.func.vmap(counter, in_dims=1, out_dims=1)(batch), expected)


def test_gradients_under_vmap_equal_a_loop(counter):
    def compute_loss(occupancy, target):
        return ((counter(occupancy) - target) ** 2).sum()

    batch, target = make_soft_occupancy(4, 12, 3).requires_grad_(), torch.linspace(-0.2, 0.2, 4, dtype=torch.float64)
    (expected,) = torch.autograd.grad(sum(map(compute_loss, batch, target, strict=False)), batch)
    torch.testing.assert_close(torch.func.vmap(torch.func.grad(compute_loss))(batch.detach(), target), expected)


def test_derivatives_equal_finite_differences(counter):
    occupancy = make_soft_occupancy(12, 3).requires_grad_()
    assert torch.autograd.gradcheck(counter, occupancy, check_forward_ad=True)
    assert torch.autograd.gradgradcheck(counter, occupancy, fast_mode=True)


@pytest.mark.parametrize("occupancy", [torch.ones(11, 3), torch.ones(12), torch.ones(12, 3, dtype=torch.int64)])
def test_invalid_occupancy_is_rejected(counter, occupancy):
    with pytest.raises(sro.InputError, match=r"float tensor \(\.\.\., 12, species\)"):
        counter(occupancy)
