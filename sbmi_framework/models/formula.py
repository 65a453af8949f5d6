"""`Formula`: a structural time series model, in which a family observes a sum of blocks on one or more series."""

import functools
from collections.abc import Mapping, Sequence
from typing import Any, Self

import attrs
import numpy as np

from .. import fields
from ..distributions import Distribution, Normal
from ..errors import InputError
from ..numerics import Array
from . import block as block_module
from . import panel
from .block import Block, Common, are_identical, as_blocks, replace_blocks, to_continuous_time
from .dated_inputs import DatedInputs, collect_dated_inputs, list_required_inputs
from .family import Family, estimate_signal_scale, get_family_resolver, trace_family_observation
from .model import Model
from .parameters import DataScale, Parameter
from .profile import Profiles
from .robust_scale import compute_robust_warm_up_length
from .terms import BlockSum, Term, add_series_suffix, merge_unique
from .vectors import expand_parameters

# On irregular times a seasonal period has no length in rows, so the warm-up assumes a period of this many rows.
_IRREGULAR_WARM_UP_PERIODS = (30,)


def _as_family(family: Any) -> str | Family:
    """Convert `Formula.family` to the registered name if that identifies the family, or else to an instance."""
    # A plugin may sum blocks while the registry is importing it, so the default must not query the registry.
    if isinstance(family, str) and family == "normal":
        return family
    resolved = get_family_resolver()(family)
    return resolved.name or resolved.family


def _as_copies(copies: Any) -> tuple[tuple[Block, ...], ...]:
    return tuple(as_blocks(blocks) for blocks in copies)


@attrs.frozen
class Formula(Model):
    """A sum of blocks that is observed through a family, as in 'student_t(trend + seasonal(12))'.

    Parameters
    ----------
    blocks : Block, list of Block or Formula
        The terms of the sum.
    family : str or Family, default "normal"
        The observation family.
    irregular : bool, default False
        Whether the blocks evolve in continuous time.
    series : int or sequence of str, optional
        The number of series, or their names.
    copies : sequence of sequences of Block, optional
        Set by SBMI.

    Raises
    ------
    InputError
        If the family is unknown, two blocks declare the same parameter name, or a block has no continuous-time form and
        `irregular` is true.
    """

    blocks: tuple[Block, ...] = attrs.field(converter=as_blocks)
    """One block, a list or a sum of them. The state holds their states in this order."""
    family: str | Family = attrs.field(default="normal", converter=_as_family)
    """The name of an installed family, such as log_normal or poisson, or a `Family`."""
    irregular: bool = fields.flag(False)
    """Whether the blocks evolve in continuous time. Variances and periods are then in the unit of the times."""
    series: tuple[str, ...] = attrs.field(default=(), converter=panel.as_series_names, kw_only=True)
    """The names of the series, or their number; by default inferred from the first data.

    Each series has its own copy of the family, and of every block outside common(...).
    """
    copies: tuple[tuple[Block, ...], ...] = attrs.field(default=(), converter=_as_copies, kw_only=True, repr=False)
    """The blocks of each series, with defaults scaled to that series. SBMI sets this field."""

    vector_state = True
    grid_parameters = 3

    def __attrs_post_init__(self) -> None:
        per_series_types = [type(block) for block in self.blocks if not isinstance(block, Common)]
        copy_types = [list(map(type, blocks)) for blocks in self.copies]
        if self.copies and copy_types != [per_series_types] * len(self._series_names):
            raise InputError("`copies` must hold, for each series, the blocks outside common(...).")
        if self.series and self.has_relative_variances:
            raise InputError(
                "This family estimates the scale of one series only. For several series with outliers, use student_t."
            )
        # Raises `BlockError` for duplicate parameter names, without resolving the family.
        self._collect_parameters({})

    def __add__(self, other: Block | Formula) -> Formula:
        if not isinstance(other, Block | Formula):
            return NotImplemented
        formulas = [formula for formula in (self, other) if isinstance(formula, Formula)]
        if any(formula.family != "normal" for formula in formulas):
            raise InputError("A family must enclose the entire sum: sbmi.Formula(a + b, family=...).")
        irregular = any(formula.irregular for formula in formulas)
        series = self.series or formulas[-1].series
        return Formula((*self.blocks, *as_blocks(other)), irregular=irregular, series=series)

    @property
    def parameters(self) -> dict[str, Parameter]:
        return self._collect_parameters(self._family.parameters)

    @property
    def inputs(self) -> tuple[str, ...]:
        family_inputs = [
            add_series_suffix(name, index) for name in self._family.inputs for index in self._series_indices
        ]
        return tuple(dict.fromkeys([*family_inputs, *self._regressor_names]))

    @property
    def dated_inputs(self) -> DatedInputs:
        return collect_dated_inputs(self.blocks)

    @property
    def periods(self) -> tuple[float, ...]:
        return () if self.irregular else self._block_periods

    @property
    def has_relative_variances(self) -> bool:
        return self._family.has_relative_variances

    @property
    def observation_names(self) -> tuple[str, ...]:
        return self.series

    def initial(self, p: Any) -> Normal:
        return self._sum.initial(p)

    def transition(self, x: Any, p: Any) -> Normal:
        return self._sum.transition(x, p)

    def observation(self, x: Any, p: Any) -> Distribution:
        signals = zip(self._compute_signals(x, p), self._series_indices, strict=True)
        return panel.make_joint_distribution(
            [trace_family_observation(self._family, signal, p, index) for signal, index in signals]
        )

    def named_states(self, x: Any, p: Any) -> dict[str, Any]:
        named_states = self._sum.named_states(x, p)
        # Nowcasts and interpolation need the signal's interval, which the intervals of its terms do not determine.
        if self.series or (self.irregular and len(self.blocks) > 1):
            for name, signal in zip(self.series or [None], self._compute_signals(x, p), strict=True):
                named_states.setdefault(add_series_suffix("signal", name), signal)
        return named_states

    def contributions(self, x: Any, p: Any) -> dict[str, Any]:
        contributions: dict[str, Any] = {}
        for term, value in zip(self._sum.terms, self._sum.contributions(x, p), strict=True):
            # Blocks of one type need no names if their parameter names differ, as in two regressions. They are summed.
            series_name = None if term.series is None else self._series_names[term.series]
            name = add_series_suffix(term.block.name or term.block.label, series_name)
            contributions[name] = contributions.get(name, 0) + value
        return contributions

    def derived(self, p: Any) -> dict[str, Any]:
        return self._sum.derived(p)

    def _trace_profiles(self, x: Any, p: Any) -> Profiles | None:
        return self._sum.trace_profiles(x, p)

    def warm_up_length(self, values: Array) -> int | None:
        if self.has_relative_variances and not (list_required_inputs(self.blocks) or self.irregular):
            # Only the level must be located, for which one observed value suffices. Dated inputs need no scale.
            observed_indices = np.flatnonzero(~np.isnan(values[:, 0]))
            return int(observed_indices[0]) + 1 if observed_indices.size else None
        periods = _IRREGULAR_WARM_UP_PERIODS if self.irregular else self.periods
        compute_length = functools.partial(
            compute_robust_warm_up_length, periods=periods, count_repeats=self._family.counts
        )
        return panel.compute_joint_warm_up_length(values, compute_length)

    def data_scale(self, values: Array, inputs: Mapping[str, Array]) -> DataScale:
        """Estimate the signal's scale. With irregular=true, `inputs` may also hold the time steps, as `dt`."""
        family = self._family
        regressors = {name: inputs[name] for name in self._regressor_names}
        time_steps = inputs.get("dt", np.ones(len(values))) if self.irregular else None
        scales = []
        for y, index in zip(values.T, self._series_indices, strict=True):
            family_inputs = {name: inputs[add_series_suffix(name, index)] for name in family.inputs}
            scales.append(estimate_signal_scale(family, y, family_inputs, regressors, self._block_periods, time_steps))
        return panel.combine_scales(scales, values)

    def with_defaults(self, data: DataScale) -> Self:
        self._sum.check()
        data = attrs.evolve(data, relative=self.has_relative_variances)
        if not self._series_names:
            return replace_blocks(self, panel.apply_defaults(self.blocks, data))
        common_blocks = [block for block in self.blocks if isinstance(block, Common)]
        scaled_common_blocks, copies = panel.apply_panel_defaults(common_blocks, self._blocks_by_series, data)
        if are_identical(scaled_common_blocks, common_blocks) and all(
            map(are_identical, copies, self._blocks_by_series, strict=True)
        ):
            return self
        blocks = [scaled_common_blocks.pop(0) if isinstance(block, Common) else block for block in self.blocks]
        return attrs.evolve(self, blocks=blocks, copies=filter(None, copies))

    def simplified(self) -> Self:
        # `copies` is set only after the defaults have been applied.
        return self if self.copies else replace_blocks(self, [block.simplified() for block in self.blocks])

    @functools.cached_property
    def _family(self) -> Family:
        family = get_family_resolver()(self.family).family
        return family.without_noise() if len(self.blocks) == 1 and self.blocks[0].includes_noise else family

    @property
    def _series_names(self) -> tuple[str, ...]:
        """The series names, or () if names need no series suffix. With common(...), even one series has a suffix."""
        if self.series:
            return self.series
        return ("0",) if any(isinstance(block, Common) for block in self.blocks) else ()

    @property
    def _series_indices(self) -> Sequence[int | None]:
        """The index of each series, or [None] if names need no series suffix."""
        return range(len(self._series_names)) or [None]

    @property
    def _blocks_by_series(self) -> Sequence[Sequence[Block]]:
        """For each series, its blocks outside common(...)."""
        return self.copies or [[block for block in self.blocks if not isinstance(block, Common)]] * len(
            self._series_indices
        )

    @functools.cached_property
    def _sum(self) -> BlockSum:
        """The terms in state order: one for each common block, and one per series for every other block."""
        terms = []
        copies = zip(*self._blocks_by_series, strict=True)
        for position, block in enumerate(self.blocks):
            indexed_copies = (
                [(None, block)] if isinstance(block, Common) else zip(self._series_indices, next(copies), strict=True)
            )
            for index, copy in indexed_copies:
                terms.append(Term(to_continuous_time(copy, position) if self.irregular else copy, position, index))
        return BlockSum(terms, self._series_names)

    @property
    def _regressor_names(self) -> list[str]:
        return [*block.inputs for block in self.blocks]

    @property
    def _block_periods(self) -> tuple[float, ...]:
        return tuple(*block.periods for block in self.blocks)

    def _collect_parameters(self, family_parameters: Mapping[str, Parameter]) -> dict[str, Parameter]:
        """Collect the parameters of the family and all blocks. A per-series parameter becomes a vector over series."""
        series_count = len(self._series_names)

        def stack_series(parameters_by_series: Sequence[Mapping[str, Parameter]]) -> Mapping[str, Parameter]:
            return panel.stack_parameters(parameters_by_series) if series_count else parameters_by_series[0]

        # Each group is (block position, is_common, parameters). The family has position -1.
        groups = [(-1, False, stack_series([family_parameters] * len(self._series_indices)))]
        for position, term_group in enumerate(self._sum.groups):
            parameters_by_term = [term.parameters() for term in term_group.terms]
            if isinstance(block := self.blocks[position], Common):
                loading_name = Term(block, position).qualify_name("loading")
                loading = panel.make_loading_parameter(block, series_count)
                groups.append((position, True, parameters_by_term[0] | {loading_name: loading}))
            else:
                groups.append((position, False, stack_series(parameters_by_term)))
                groups.append((position, False, term_group.get_coupling_parameters()))
        common_names = {*group for _, is_common, group in groups if is_common}
        parameters: dict[str, Parameter] = {}
        for position, is_common, group in groups:
            for name, parameter in group.items():
                # If a common block also has level_var, the per-series vector is declared as level_var_0, level_var_1...
                shadows_common = name in common_names and not is_common
                merge_unique(
                    parameters, expand_parameters({name: parameter}) if shadows_common else {name: parameter}, position
                )
        return parameters

    def _compute_signals(self, x: Any, p: Any) -> list[Any]:
        """Return the signal of each series: its own blocks plus the common blocks multiplied by its loadings."""
        signals: list[Any] = [0] * len(self._series_indices)
        for term, contribution in zip(self._sum.terms, self._sum.contributions(x, p), strict=True):
            if isinstance(term.block, Common):
                signals = [
                    signal + loading * contribution
                    for signal, loading in zip(signals, p[term.qualify_name("loading")], strict=True)
                ]
            else:
                signals[term.series or 0] += contribution
        return signals


block_module.formula_factory = Formula
