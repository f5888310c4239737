"""The multilayer perceptron of the source paper."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch.nn.functional import layer_norm, linear, relu

_HIDDEN_WIDTH, _VALIDATION_FRACTION = 64, 0.2
_MAX_EPOCHS, _MAX_STALLED_EPOCHS, _LEARNING_RATE = 2000, 50, 3e-3


def _get_parameter_shapes(input_count: int) -> list[tuple[int, ...]]:
    """Return the shapes of weight, bias, LayerNorm gain and shift per hidden layer, then output weight and bias."""
    vectors: list[tuple[int, ...]] = [(_HIDDEN_WIDTH,)] * 3
    return [(_HIDDEN_WIDTH, input_count), *vectors, (_HIDDEN_WIDTH, _HIDDEN_WIDTH), *vectors, (1, _HIDDEN_WIDTH), (1,)]


def _evaluate_network(x: torch.Tensor, parameters: Sequence[torch.Tensor]) -> torch.Tensor:
    for weight, bias, gain, shift in (parameters[:4], parameters[4:8]):
        x = relu(layer_norm(linear(x, weight, bias), (_HIDDEN_WIDTH,), gain, shift))
    return linear(x, *parameters[8:])[:, 0]


class MultilayerPerceptron:
    """A D-64-64-1 network with LayerNorm and ReLU, trained on 80 % of the labels with early stopping on the rest."""

    def __init__(self, x: np.ndarray, y: np.ndarray, groups: Sequence[slice], rbf_features: slice, state: Any) -> None:
        pairs = zip(state["parameters"], _get_parameter_shapes(x.shape[1]), strict=True)
        self._parameters = [torch.from_numpy(np.array(values, dtype=float).reshape(shape)) for values, shape in pairs]
        if not all(values.isfinite().all() for values in self._parameters):
            raise ValueError("network weights must be finite")

    @classmethod
    def train(
        cls, x: np.ndarray, y: np.ndarray, groups: Sequence[slice], rbf_features: slice, rng: np.random.Generator
    ) -> dict[str, Any]:
        """Train on ``y`` (B,) at ``x`` (B, D) and return the model state, without using torch's global generator."""
        shapes = _get_parameter_shapes(x.shape[1])
        initial_parameters = [rng.uniform(-1, 1, shape) / np.sqrt(max(shape[-1], 1)) for shape in shapes]
        for gain in (2, 6):
            initial_parameters[gain][:], initial_parameters[gain + 1][:] = 1, 0
        validation_indices, train_indices = np.split(
            rng.permutation(len(y)), [max(1, round(_VALIDATION_FRACTION * len(y)))]
        )
        points, values = torch.from_numpy(x), torch.from_numpy(y)
        parameters = [torch.tensor(array, requires_grad=True) for array in initial_parameters]
        moments = [(torch.zeros_like(parameter), torch.zeros_like(parameter)) for parameter in parameters]
        best_error, best_parameters, stalled_epochs = np.inf, initial_parameters, 0
        for epoch in range(1, _MAX_EPOCHS + 1):
            with torch.enable_grad():
                squared_errors = (_evaluate_network(points, parameters) - values) ** 2
                gradients = torch.autograd.grad(squared_errors[train_indices].mean(), parameters)
            stalled_epochs += 1
            if (error := squared_errors[validation_indices].mean().item()) < best_error:
                best_error, best_parameters, stalled_epochs = (
                    error,
                    [parameter.detach().numpy().copy() for parameter in parameters],
                    0,
                )
            if stalled_epochs == _MAX_STALLED_EPOCHS:
                break
            with torch.no_grad():  # Adam, implemented here because importing torch.optim takes longer than the fit.
                for parameter, gradient, (first_moment, second_moment) in zip(
                    parameters, gradients, moments, strict=True
                ):
                    denominator = (second_moment.lerp_(gradient**2, 0.001) / (1 - 0.999**epoch)).sqrt() + 1e-8
                    parameter -= _LEARNING_RATE / (1 - 0.9**epoch) * first_moment.lerp_(gradient, 0.1) / denominator
        return {"parameters": [array.ravel().tolist() for array in best_parameters]}

    def predict_mean(self, x: torch.Tensor) -> torch.Tensor:
        """Return the prediction (B,) at ``x`` (B, D)."""
        return _evaluate_network(x, self._parameters)

    def predict_std(self, x: torch.Tensor) -> torch.Tensor | None:
        """Return None, since the network has no uncertainty estimate."""
        return None
