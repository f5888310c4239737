"""Gaussian process regression with one learned kernel weight per feature group."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from scipy.linalg import cho_factor, cho_solve
from scipy.optimize import minimize

_RBF_GAMMAS = (0.25, 1.0)  # Factors on the squared distance, whose mean over pairs of structures is 2.
_MAX_TUNING_LABELS = 300
_PRIOR_MEAN, _PRIOR_VARIANCE = -3.0, 9.0  # Normal prior on the logarithm of each weight.


def _compute_kernel_terms(
    left: torch.Tensor, right: torch.Tensor, groups: Sequence[slice], rbf_features: slice
) -> list[torch.Tensor]:
    """Return the kernel matrices between two point sets: one linear kernel per group, then the RBF kernels."""
    a, b = left[:, rbf_features], right[:, rbf_features]
    group_count = max(1, sum(rbf_features.start <= group.start < rbf_features.stop for group in groups))
    squared_distances = ((a * a).sum(1)[:, None] + (b * b).sum(1) - 2 * a @ b.T) / group_count
    return [
        *(left[:, group] @ right[:, group].T for group in groups),
        *((-w * squared_distances).exp() for w in _RBF_GAMMAS),
    ]


class GaussianProcess:
    """k(x, x') = 1 + sum_g w_g x_g . x'_g + sum_m w_m exp(-b_m |x - x'|^2) + noise, on scaled features and values.

    The linear terms are a cluster expansion with separate regularization for each shell. The radial basis function
    (RBF) terms on ``rbf_features`` add nonlinearity near the data. The weights maximize the marginal likelihood.
    """

    def __init__(self, x: np.ndarray, y: np.ndarray, groups: Sequence[slice], rbf_features: slice, state: Any) -> None:
        self._x, self._groups, self._rbf_features = torch.from_numpy(x), groups, rbf_features
        self._weights = np.array(state["weights"], dtype=float).reshape(len(groups) + len(_RBF_GAMMAS) + 1)
        if not (self._weights > 0).all():
            raise ValueError("kernel weights must be positive")
        kernel = self._compute_kernel(self._x).numpy() + self._weights[-1] * np.eye(len(y))
        self._cholesky_factor = torch.from_numpy(np.linalg.cholesky(kernel))
        self._dual = torch.cholesky_solve(torch.from_numpy(y)[:, None], self._cholesky_factor)[:, 0]

    @classmethod
    def train(
        cls, x: np.ndarray, y: np.ndarray, groups: Sequence[slice], rbf_features: slice, rng: np.random.Generator
    ) -> dict[str, Any]:
        """Optimize the kernel weights for ``y`` (B,) at ``x`` (B, D), and return them as the model state."""
        subset = np.sort(rng.permutation(len(y))[:_MAX_TUNING_LABELS])
        points, y = torch.from_numpy(x[subset]), y[subset]
        terms = np.array(
            [*(term.numpy() for term in _compute_kernel_terms(points, points, groups, rbf_features)), np.eye(len(y))]
        )

        def compute_negative_log_posterior(log_weights: np.ndarray) -> tuple[float, np.ndarray]:
            factor = cho_factor(np.tensordot(np.exp(log_weights), terms, 1) + 1)
            inverse = cho_solve(factor, np.eye(len(y)))
            dual, prior_gradient = inverse @ y, (log_weights - _PRIOR_MEAN) / _PRIOR_VARIANCE
            value = y @ dual / 2 + np.log(factor[0].diagonal()).sum() + prior_gradient @ (log_weights - _PRIOR_MEAN) / 2
            return value, np.exp(log_weights) * np.tensordot(
                terms, inverse - np.outer(dual, dual), 2
            ) / 2 + prior_gradient

        optimum = minimize(
            compute_negative_log_posterior,
            np.full(len(terms), -2.0),
            jac=True,
            method="L-BFGS-B",
            bounds=[(-16, 5)] * len(terms),
        )
        return {"weights": np.exp(optimum.x).tolist()}

    def _compute_kernel(self, x: torch.Tensor) -> torch.Tensor:
        terms = _compute_kernel_terms(x, self._x, self._groups, self._rbf_features)
        return sum((float(w) * term for w, term in zip(self._weights, terms, strict=False)), torch.ones(()))

    def predict_mean(self, x: torch.Tensor) -> torch.Tensor:
        """Return the posterior mean (B,) at ``x`` (B, D)."""
        return self._compute_kernel(x) @ self._dual

    def predict_std(self, x: torch.Tensor) -> torch.Tensor | None:
        """Return the predictive standard deviation (B,) at ``x``, including the noise of a new label."""
        linear_variance = sum(
            w * (x[:, group] ** 2).sum(1) for w, group in zip(self._weights, self._groups, strict=False)
        )
        explained = (
            torch.linalg.solve_triangular(self._cholesky_factor, self._compute_kernel(x).T, upper=False).square().sum(0)
        )
        rbf_variance, noise = self._weights[len(self._groups) : -1].sum(), self._weights[-1]
        return ((linear_variance + 1 + rbf_variance - explained).clamp_min(0) + noise).sqrt()
