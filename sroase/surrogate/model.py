"""Surrogate models that predict properties, with uncertainties, from the descriptor."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Unpack

import numpy as np
import torch
from ase import Atoms
from ase.data import chemical_symbols
from numpy.typing import ArrayLike

from sroase.core.docstrings import insert_shared_arguments
from sroase.core.errors import InputError
from sroase.core.files import PathLike, open_document, to_json_compatible, write_document
from sroase.core.provenance import propagate_record
from sroase.core.results import BaseResult
from sroase.core.table import Table, format_with_error
from sroase.core.text import read_text
from sroase.core.types import StructureLike
from sroase.core.validation import validate_choice, validate_integer
from sroase.execution.label import Label
from sroase.lattice.shells import ShellOptions
from sroase.properties.method import find_property
from sroase.structure.composition import CompositionLike
from sroase.structure.conversion import as_atoms
from sroase.structure.sites import SitesLike, list_site_species, select_sites
from sroase.surrogate.descriptor import Descriptor, count_descriptor_shells
from sroase.surrogate.gaussian_process import GaussianProcess
from sroase.surrogate.network import MultilayerPerceptron
from sroase.surrogate.targets import choose_decimal_digits, get_unit_and_tolerance
from sroase.surrogate.threads import limit_to_one_thread

FORMAT_VERSION = 1
MIN_TRAINING_LABELS = 5
MODELS: dict[str, type[GaussianProcess] | type[MultilayerPerceptron]] = {
    "gp": GaussianProcess,
    "mlp": MultilayerPerceptron,
}

_MAX_LABELS = 5000
_FOLD_COUNT = 10
_MIN_NOVELTY_RADIUS = 0.5  # In feature standard deviations. Keeps clustered labels from shrinking the radius to zero.


def build_default_descriptor(model: str, composition: CompositionLike, shells: int) -> Descriptor:
    """Return the default descriptor. Triplets reduce the error of the Gaussian process but increase that of the MLP."""
    return Descriptor(composition, shells, triplets=None if model == "gp" else False)


@dataclass(frozen=True, eq=False, repr=False)
class Prediction(BaseResult):
    """Predicted values, as in ``prediction["C11"]``, with their standard deviations, as in ``error("C11")``.

    A ``novelty`` above 1 means that the structure is farther from the labels than they are from each other.
    """

    values: dict[str, float]
    errors: dict[str, float]
    novelty: float

    def __getitem__(self, name: str) -> float:
        return self.values[find_property(name, self.values)]

    def error(self, name: str) -> float:
        """Return the standard deviation of the true value around ``prediction[name]``."""
        return self.errors[find_property(name, self.errors)]

    def table(self) -> Table:
        rows = [
            [
                name,
                format_with_error(value, self.errors[name], choose_decimal_digits(self.errors[name])),
                get_unit_and_tolerance(name)[0],
            ]
            for name, value in self.values.items()
        ]
        novelty_note = (
            f"The structure is outside the training data (novelty {self.novelty:.1f})." if self.novelty > 1.1 else ""
        )
        return Table(
            ["property", "predicted", "unit"], rows, "Predicted by the surrogate, not verified", [novelty_note]
        )


class Surrogate(BaseResult):
    """Predicts properties from a `Descriptor`. Create one with `fit` or `read`; it prints its cross-validated error.

    Features that are constant over the labels have zero weight. So does the occupancy variance, which for discrete
    structures is a function of the composition. An optimizer therefore gains nothing from fractional occupancies.

    Args:
        descriptor: The `Descriptor` that defines the features.
        features: The descriptor of each labeled structure, shape (B, D).
        values: The B values of each property, by name.
        coordination: Coordination number of each shell, used to reject structures on a different lattice.
        model: ``"gp"`` (the default) for a Gaussian process, or ``"mlp"`` for the network of the source paper.
        seed: Seed for training and cross-validation. Default: 0.
        states: Trained parameters of each property, as saved by `write`. Default: train the models.

    Example:
        >>> import sroase as sro
        >>> atoms = sro.build_lattice("fcc", 2, "CuNi", a=3.55)
        >>> alpha = lambda cell: sro.warren_cowley(cell)["Cu-Ni"][0]
        >>> labels = sro.training_set(atoms, "CuNi", alpha, count=13, executor=1, seed=1)
        >>> surrogate = sro.Surrogate.fit(labels[1:], "value")
        >>> abs(surrogate.predict(labels[0].atoms)["value"] - labels[0]["value"]) < 0.01
        True
    """

    _exported = ("model", "r2", "rmse")

    @limit_to_one_thread()
    def __init__(
        self,
        descriptor: Descriptor,
        features: np.ndarray,
        values: Mapping[str, ArrayLike],
        coordination: ArrayLike,
        *,
        model: str = "gp",
        seed: int = 0,
        states: Sequence[Mapping[str, Any]] | None = None,
    ) -> None:
        self.descriptor, self.properties = descriptor, list(values)
        self.model, self.seed = validate_choice("model", model, MODELS), validate_integer("seed", seed, 0)
        self.values = np.array([*values.values()], dtype=float).T.copy()
        self.features = np.array(features, dtype=float).reshape(len(self.values), len(descriptor))
        self.coordination = np.array(coordination, dtype=float).reshape(descriptor.shells)
        if not (np.isfinite(self.features).all() and np.isfinite(self.values).all()):
            raise ValueError("features and values must be finite")
        self.shell_options: dict[str, Any] = {}
        self.left_out = 0
        self._center, self._scale, self._groups, self._rbf_features = self._compute_scaling()
        self._label_points = self._scale_features(torch.from_numpy(self.features))
        self.spread = self.values.std(axis=0)
        self._value_scale = np.where(self.spread > 0, self.spread, 1.0)
        model_class, rng = MODELS[model], np.random.default_rng(seed)
        x = self._label_points.numpy()
        scaled_values = np.ascontiguousarray(((self.values - self.values.mean(axis=0)) / self._value_scale).T)
        self._states = (
            [model_class.train(x, y, self._groups, self._rbf_features, rng) for y in scaled_values]
            if states is None
            else states
        )
        self._models = [
            model_class(x, y, self._groups, self._rbf_features, state)
            for y, state in zip(scaled_values, self._states, strict=True)
        ]

    def _compute_scaling(self) -> tuple[torch.Tensor, torch.Tensor, list[slice], slice]:
        """Return the feature means, the scale factors, the groups with nonzero weight, and the RBF kernel's features.

        The scale factors give each group a total variance of 1.
        """
        center, std = self.features.mean(axis=0), self.features.std(axis=0)
        slices = self.descriptor.groups
        scale = self.descriptor.weights(center[slices["composition"]]) * (std > 1e-9)
        scale[slices["variance"]] = 0
        groups = [group for group in slices.values() if scale[group].any()]
        for group in groups:
            scale[group] /= np.linalg.norm(scale[group] * std[group])
        rbf_features = slice(0, slices[f"alpha{min(2, self.descriptor.shells)}"].stop)
        return torch.from_numpy(center), torch.from_numpy(scale), groups, rbf_features

    def _scale_features(self, features: torch.Tensor) -> torch.Tensor:
        return (features.to("cpu", torch.float64) - self._center) * self._scale

    @classmethod
    @insert_shared_arguments
    def fit(
        cls,
        labels: Iterable[Label | Atoms],
        properties: str | Sequence[str],
        *,
        descriptor: Descriptor | None = None,
        model: str = "gp",
        seed: int = 0,
        **options: Unpack[ShellOptions],
    ) -> "Surrogate":
        """Fit a surrogate to labels, excluding those that are unstable or failed.

        Args:
            labels: Between 5 and 5000 results of `training_set` or `label`, or ``Atoms`` with the values in ``info``.
            properties: One property name, or a list of names.
            descriptor: Default: the species that vary between the labels, and the shells within two bond lengths.
            model: ``"gp"`` (the default) for a Gaussian process, or ``"mlp"`` for the network of the source paper.
            seed: Seed for training and cross-validation. Default: 0.
            {shell_options}

        Returns:
            The surrogate. Its ``rmse`` and ``r2`` are cross-validated.
        """
        validate_choice("model", model, MODELS)
        structures, values, label_count = _collect_valid_labels(
            labels, [properties] if isinstance(properties, str) else list(properties)
        )
        if descriptor is None:
            species = dict.fromkeys(_find_varying_species(structures, options.get("sites")), 1.0)
            sites = Descriptor(species, 1).find_shells(structures[0], **options).sites
            descriptor = build_default_descriptor(
                model, species, count_descriptor_shells(structures[0], **(options | {"sites": sites}))
            )
        elif not isinstance(descriptor, Descriptor):
            raise InputError(f"descriptor must be a Descriptor, not {type(descriptor).__name__}.")
        features, coordination = descriptor.measure_all(structures, **options)
        surrogate = cls(descriptor, features, values, np.median(coordination, axis=0), model=model, seed=seed)
        for label_coordination in coordination:
            surrogate.check_lattice(label_coordination)
        surrogate.shell_options = {name: to_json_compatible(options.get(name)) for name in ("cutoffs", "coordination")}
        surrogate.left_out = label_count - len(structures)
        return surrogate

    def check_lattice(self, coordination: np.ndarray) -> None:
        """Raise InputError if ``coordination`` differs from that of the training structures."""
        if not np.allclose(coordination, self.coordination, rtol=0.02):
            actual, expected = (", ".join(f"{z:.3g}" for z in row) for row in (coordination, self.coordination))
            raise InputError(
                f"The shells of {', '.join(self.descriptor.species)} have coordination numbers {actual}, but those of "
                f"the surrogate's labels have {expected}. Use one lattice and one set of species throughout."
            )

    def with_options(self, options: Mapping[str, Any]) -> dict[str, Any]:
        """Return `find_shells` options that default to the ``cutoffs`` or ``coordination`` of the fit."""
        defines_shells = any(options.get(name) is not None for name in ("cutoffs", "coordination"))
        return dict(options) if defines_shells else {**options, **self.shell_options}

    def __call__(self, features: torch.Tensor) -> torch.Tensor:
        """Return the predicted properties (B, P) for descriptors (B, D), with gradients."""
        x = self._scale_features(features)
        scaled = torch.stack([model.predict_mean(x) for model in self._models], dim=-1)
        return scaled * torch.from_numpy(self.spread) + torch.from_numpy(self.values.mean(axis=0))

    def errors(self, features: torch.Tensor) -> np.ndarray:
        """Return the standard deviations (B, P) of the predictions. The MLP uses its cross-validated RMSE."""
        x = self._scale_features(features.detach())
        deviations = [model.predict_std(x) for model in self._models]
        columns = [
            np.full(len(x), self.rmse[name]) if deviation is None else deviation.numpy() * label_std
            for name, deviation, label_std in zip(self.properties, deviations, self.spread, strict=True)
        ]
        return np.stack(columns, axis=-1)

    def _compute_squared_distances(self, x: torch.Tensor) -> torch.Tensor:
        squared_distances = (x * x).sum(1)[:, None] + (self._label_points**2).sum(1) - 2 * x @ self._label_points.T
        return squared_distances.clamp_min(1e-12) / max(len(self._groups), 1)

    @cached_property
    def _novelty_radius(self) -> float:
        nearest = self._compute_squared_distances(self._label_points).fill_diagonal_(np.inf).min(1).values.sqrt()
        return max(float(nearest.quantile(0.9)), _MIN_NOVELTY_RADIUS)

    def novelty(self, features: torch.Tensor) -> torch.Tensor:
        """Return the distance (B,) to the nearest label, divided by its 90th percentile among the labels."""
        squared_distances = self._compute_squared_distances(self._scale_features(features))
        return squared_distances.min(1).values.sqrt() / self._novelty_radius

    def predict(self, atoms: StructureLike, **options: Unpack[ShellOptions]) -> Prediction:
        """Predict the properties of a structure of any size on the lattice of the labels."""
        features, coordination = self.descriptor.measure_all([as_atoms(atoms)], **self.with_options(options))
        self.check_lattice(coordination[0])
        self.check_composition(features[0, self.descriptor.groups["composition"]])
        return self.prediction(features[0])

    def check_composition(self, fractions: np.ndarray) -> None:
        """Raise InputError if ``fractions`` lie more than 0.02 outside the range of the labels."""
        label_fractions = self.features[:, self.descriptor.groups["composition"]]
        excess = np.maximum(label_fractions.min(axis=0) - fractions, fractions - label_fractions.max(axis=0))
        if excess.max() > 0.02:
            index = int(excess.argmax())
            raise InputError(
                f"The atomic fraction of {self.descriptor.species[index]} is {fractions[index]:.3f}, but the labels "
                f"cover {label_fractions[:, index].min():.3f} to {label_fractions[:, index].max():.3f}. "
                "Add labels at this composition."
            )

    def prediction(self, features: np.ndarray) -> Prediction:
        """Return the `Prediction` for one descriptor (D,)."""
        x = torch.from_numpy(features)[None]
        values = dict(zip(self.properties, self(x)[0].tolist(), strict=True))
        errors = dict(zip(self.properties, self.errors(x)[0].tolist(), strict=True))
        return Prediction(values, errors, self.novelty(x).item())

    @cached_property
    def cross_validated(self) -> np.ndarray:
        """Out-of-fold predictions (B, P) from tenfold cross-validation, with every fold trained from scratch."""
        predicted = np.empty_like(self.values)
        order = np.random.default_rng(self.seed).permutation(len(self.values))
        for test_indices in np.array_split(order, min(_FOLD_COUNT, len(order))):
            train_indices = np.setdiff1d(order, test_indices)
            values = dict(zip(self.properties, self.values[train_indices].T, strict=True))
            fold_surrogate = Surrogate(
                self.descriptor,
                self.features[train_indices],
                values,
                self.coordination,
                model=self.model,
                seed=self.seed,
            )
            predicted[test_indices] = fold_surrogate(torch.from_numpy(self.features[test_indices])).numpy()
        return predicted

    @property
    def rmse(self) -> dict[str, float]:
        """The cross-validated root-mean-square error of each property."""
        errors = np.sqrt(np.mean((self.cross_validated - self.values) ** 2, axis=0))
        return dict(zip(self.properties, errors.tolist(), strict=True))

    @property
    def r2(self) -> dict[str, float]:
        """The cross-validated R2 of each property, or NaN for a constant property."""
        pairs = zip(self.rmse.items(), self.spread.tolist(), strict=True)
        return {name: 1 - (error / label_std) ** 2 if label_std else np.nan for (name, error), label_std in pairs}

    def table(self) -> Table:
        rows = []
        for name, column in zip(self.properties, self.values.T, strict=True):
            digits = choose_decimal_digits(self.rmse[name])
            numbers = [f"{value:.{digits}f}" for value in (self.rmse[name], column.min(), column.max())]
            rows.append([name, self.r2[name], *numbers, get_unit_and_tolerance(name)[0]])
        title = f"Surrogate ({self.model}) on {len(self.values)} labels, with cross-validated errors"
        notes = [f"{self.left_out} unstable or failed labels were excluded."] if self.left_out else []
        return Table(["property", "R2", "rms error", "lowest", "highest", "unit"], rows, title, notes, digits=3)

    def write(self, path: PathLike) -> None:
        """Write the surrogate to a JSON file."""
        descriptor = {name: getattr(self.descriptor, name) for name in ("species", "shells", "triplets")}
        names = "model", "seed", "coordination", "shell_options", "left_out", "features", "cross_validated"
        content = {"descriptor": descriptor, **{name: getattr(self, name) for name in names}, "states": self._states}
        values = dict(zip(self.properties, self.values.T, strict=True))
        write_document(path, "surrogate", FORMAT_VERSION, content | {"values": values})

    @classmethod
    @propagate_record
    def read(cls, path: PathLike) -> "Surrogate":
        """Read a surrogate saved by `write`, without retraining it."""
        with open_document(read_text(path), path, "surrogate", FORMAT_VERSION) as saved:
            descriptor_fields = saved["descriptor"]
            descriptor = Descriptor(
                dict.fromkeys(descriptor_fields["species"], 1),
                descriptor_fields["shells"],
                triplets=descriptor_fields["triplets"],
            )
            arrays = saved["features"], saved["values"], saved["coordination"]
            surrogate = cls(descriptor, *arrays, model=saved["model"], seed=saved["seed"], states=saved["states"])
            surrogate.shell_options = {name: saved["shell_options"].get(name) for name in ("cutoffs", "coordination")}
            surrogate.left_out = int(saved["left_out"])
            surrogate.cross_validated = np.array(saved["cross_validated"], dtype=float).reshape(surrogate.values.shape)
            return surrogate


def _collect_valid_labels(
    labels: Iterable[Label | Atoms], names: list[str]
) -> tuple[list[Atoms], dict[str, np.ndarray], int]:
    """Return the stable structures that have all properties, their values, and the total number of labels."""
    if isinstance(labels, Atoms) or not isinstance(labels, Iterable) or not names:
        raise InputError("`labels` must be a list, as from training_set, and `properties` must not be empty.")
    entries = []
    for item in labels:
        if isinstance(item, Atoms):
            entries.append((item, item.info, item.info.get("stable", True)))
        elif hasattr(item, "ok"):
            entries.append((item.atoms, item.values, item.ok))
        else:
            raise InputError(f"Each label must be Atoms or come from label or training_set, not {type(item).__name__}.")
    available_names = dict.fromkeys(name for _, values, _ in entries for name in values)
    keys = [find_property(name, available_names) for name in names] if available_names else names
    try:
        table = np.array(
            [[float(values.get(key, np.nan)) if ok else np.nan for key in keys] for _, values, ok in entries]
        )
    except (TypeError, ValueError) as error:
        raise InputError(f"Each of {', '.join(names)} must be one number in every label ({error}).") from error
    valid_indices = np.flatnonzero(np.isfinite(table.reshape(len(entries), len(keys))).all(axis=1))
    if not MIN_TRAINING_LABELS <= len(valid_indices) <= _MAX_LABELS:
        raise InputError(
            f"{len(valid_indices)} of {len(entries)} labels are stable and have {', '.join(names)}. "
            f"A fit requires between {MIN_TRAINING_LABELS} and {_MAX_LABELS}."
        )
    return (
        [as_atoms(entries[index][0]) for index in valid_indices],
        dict(zip(names, table[valid_indices].T, strict=True)),
        len(entries),
    )


def _find_varying_species(structures: list[Atoms], sites: SitesLike | None) -> list[str]:
    """Return the species on ``sites``, or by default on the sites that vary between structures of equal size."""
    if sites is not None:
        return sorted(
            {symbol for atoms in structures for symbol in list_site_species(atoms, select_sites(atoms, sites))}
        )
    varying_numbers = set()
    for size in {len(atoms) for atoms in structures}:
        numbers = np.array([atoms.numbers for atoms in structures if len(atoms) == size])
        varying_numbers.update(np.unique(numbers[:, np.ptp(numbers, axis=0) > 0]).tolist())
    if not varying_numbers:
        varying_numbers = {number for atoms in structures for number in atoms.numbers.tolist()}
    return sorted(chemical_symbols[number] for number in varying_numbers)
