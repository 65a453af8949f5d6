"""The state quantities that tables report: the state's components, and the model's named linear functions of them."""

import functools
from collections.abc import Mapping, Sequence

import attrs
import numpy as np

from ..models.equations import Equations
from ..numerics import Array, Expr, Symbols, jacobian, substitute, wrap_all
from .table import Table, list_component_names, list_observation_names, list_summary_columns


def get_parameter_label(name: str) -> str:
    """Return a parameter's label in the trace, where `x` and `y` are reserved."""
    return f"parameter_{name}" if name.partition("[")[0] in ("x", "y") else name


@attrs.frozen(eq=False)
class StateQuantities:
    """The distinct quantities to compute: the state's components, followed by the linear `combinations` of them.

    Most labels are aliases of a component or of another label. Aliases are neither computed nor stored separately.
    """

    equations: Equations
    state_labels: Mapping[str, str]
    """The table label of each named state."""
    term_labels: Mapping[str, str]
    """The table label of each contribution."""
    indices: Mapping[str, int]
    """The quantity index of each label."""
    combinations: Symbols
    """The slopes and then the intercept of each linear combination: (combinations, state_size + 1)."""

    @property
    def size(self) -> int:
        return self.equations.state_size + len(self.combinations)

    def list_columns(self, levels: Sequence[float]) -> list[str]:
        """Return the names of the mean, sd and quantile columns of every quantity, in order."""
        return [*list_summary_columns(label, 1, levels) for label in self._list_quantity_labels()]

    def add_label_columns(self, table: Table, levels: Sequence[float]) -> Table:
        """Return `table`, which has the columns of `list_columns`, with the columns of every label at its end."""
        columns = dict(table._columns)
        quantity_labels = self._list_quantity_labels()
        label_columns = {
            label_column: columns[source_column]
            for label, index in self.indices.items()
            for label_column, source_column in zip(
                list_summary_columns(label, 1, levels),
                list_summary_columns(quantity_labels[index], 1, levels),
                strict=True,
            )
        }
        return Table(
            {name: values for name, values in columns.items() if name not in label_columns} | label_columns,
            table.warnings,
        )

    def compute_moments(self, parameters: Array, mean: Array, covariance: Array, row: Array) -> tuple[Array, Array]:
        """Return the means and variances, (size, *cases), from the state's moments, (n, *cases) and (n, n, *cases)."""
        variances = np.einsum("ii...->i...", covariance)
        if not len(self.combinations):
            return mean, variances
        used_indices, coefficients, intercepts = self._evaluate_combinations(parameters, row)
        combined_variances = np.einsum(
            "ki...,ij...,kj...->k...", coefficients, covariance[np.ix_(used_indices, used_indices)], coefficients
        )
        combined_means = np.einsum("ki...,i...->k...", coefficients, mean[used_indices]) + intercepts
        return np.concatenate([mean, combined_means]), np.concatenate([variances, combined_variances])

    def compute_values(self, parameters: Array, x: Array, row: Array) -> Array:
        """Return the quantities, (size, *cases), for states `x` of shape (n, *cases)."""
        if not len(self.combinations):
            return x
        used_indices, coefficients, intercepts = self._evaluate_combinations(parameters, row)
        return np.concatenate([x, np.einsum("ki...,i...->k...", coefficients, x[used_indices]) + intercepts])

    def _evaluate_combinations(self, parameters: Array, row: Array) -> tuple[list[int], Array, Array]:
        """Return the indices of the components that the combinations use, their coefficients, and the intercepts.

        The combinations of a large state involve few of its components, so the others are omitted.
        """
        used_indices, expressions = self._used_combinations
        values = self.equations.at(parameters, row=row)(expressions)
        return used_indices, values[:, :-1], values[:, -1]

    @functools.cached_property
    def _used_combinations(self) -> tuple[list[int], Symbols]:
        used_indices = [
            index
            for index, column in enumerate(self.combinations.T[:-1])
            if any(slope.op != "constant" or slope.value for slope in column)
        ]
        return used_indices, self.combinations[:, [*used_indices, -1]]

    def _list_quantity_labels(self) -> list[str]:
        """Return one label per quantity: a component's name, or the first label of a combination."""
        first_labels = {index: label for label, index in reversed(list(self.indices.items()))}
        size = self.equations.state_size
        return [*list_component_names("x", size), *(first_labels[index] for index in range(size, self.size))]


@functools.lru_cache(maxsize=32)
def get_state_quantities(equations: Equations, *, with_terms: bool = False) -> StateQuantities:
    """Return the quantities of the named states and, if `with_terms`, of the contributions.

    A name that conflicts with another label gets the prefix `state_` or `term_`.
    """
    quantities: list[Expr] = list(equations.x)
    reserved_labels = {*map(get_parameter_label, equations.parameters), "x", "y"}
    reserved_labels |= {*list_component_names("x", equations.state_size), *list_observation_names(equations)}
    indices: dict[str, int] = {}

    def add_quantity(label: str, value: Expr, prefix: str) -> str:
        index = next((index for index, quantity in enumerate(quantities) if quantity is value), len(quantities))
        if index == len(quantities):
            quantities.append(value)
        while label in reserved_labels or indices.get(label, index) != index:
            label = prefix + label
        indices[label] = index
        return label

    state_labels = {name: add_quantity(name, value, "state_") for name, value in equations.named_states.items()}
    term_labels = {
        name: add_quantity(name, value, "term_") for name, value in equations.contributions.items() if with_terms
    }
    state_size = equations.state_size
    combined = wrap_all(quantities[state_size:])
    combinations = np.empty((0, state_size + 1), dtype=object)
    if len(combined):
        combinations = np.column_stack(
            [jacobian(combined, equations.x), substitute(combined, equations.x, np.zeros(state_size))]
        )
    return StateQuantities(equations, state_labels, term_labels, indices, combinations)
