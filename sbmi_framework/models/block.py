"""The contract for the blocks of a formula, and `Common`, the block that several series share."""

import abc
import collections
import functools
import re
from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, Any, ClassVar, Self

import attrs

from ..distributions import Normal
from ..errors import InputError
from . import panel
from .dated_inputs import DatedInputs, collect_dated_inputs
from .model import Model
from .parameters import UNIT_SCALE, DataScale, Parameter
from .profile import Profile
from .terms import BlockError, BlockSum, Term, reads_time_step

formula_factory: Callable[[Block], Any] = NotImplemented
"""The `Formula` class, which `Block.__add__` needs. `formula.py` imports this module, so it assigns the class here."""


def _check_name(block: Any, field: Any, name: Any) -> None:
    if name is not None and not (isinstance(name, str) and name.isidentifier()):
        raise InputError(f"name must be an identifier (letters, digits and underscores); got {name!r}.")


@attrs.frozen
class Block(abc.ABC):
    """One additive term of a formula: Gaussian states, and their contribution to the observed signal.

    In every method, `x` is the array of the block's own states. `p` is as in `Model`, and has the parameters under the
    names that the block declares, even if the user renames the block.

    Parameters
    ----------
    name : str, optional
        Renames the block's states and parameters.
    """

    name: str | None = attrs.field(default=None, kw_only=True, validator=_check_name)
    """Renames the block's states and parameters: with name=day, seasonal_var becomes day_var."""

    is_stationary: ClassVar[bool] = False
    """Whether the contribution reverts to zero. A profile then learns from it, as from the observation noise."""

    includes_noise: ClassVar[bool] = False
    """Whether the block is a complete model of a series. As a formula's only block, it gets no observation noise."""

    class Coupling(abc.ABC):
        """The joint distribution of a block's states over several series, as `couple` returns it.

        In every method, `copies` has a named tuple `(block, x, p)` for each series, with the arguments of that copy's
        methods, and `p` has the coupling's `parameters`. The joint state is the concatenation of the copies' states.
        Each copy keeps its own parameters and its contribution.
        """

        @property
        @abc.abstractmethod
        def parameters(self) -> Mapping[str, Parameter]:
            """The static parameters that belong to no single series, by name."""

        @abc.abstractmethod
        def initial(self, copies: Sequence[Any], p: Any) -> Normal:
            """Return the `Normal` distribution of the joint state before the first observation."""

        @abc.abstractmethod
        def transition(self, copies: Sequence[Any], p: Any) -> Normal:
            """Return the `Normal` distribution of the joint state, given each copy's previous states."""

        def derived(self, copies: Sequence[Any], p: Any) -> Mapping[str, Any]:
            """Return scalar functions of the parameters, by name, to report with the parameters."""
            return {}

    # As in `Model`: read-only to a type checker, so that a subclass may use an attribute, a field or a property.
    if TYPE_CHECKING:

        @property
        def parameters(self) -> Mapping[str, Parameter]:
            """The static parameters by name."""

        @property
        def inputs(self) -> Sequence[str]:
            """The names of the inputs that the block requires with each observation."""

        @property
        def dated_inputs(self) -> Mapping[str, Callable[[Any, Any], Any]]:
            """The `inputs` that are functions of the date, as in `Model.dated_inputs`."""

        @property
        def periods(self) -> Sequence[float]:
            """The seasonal periods: in rows or, with irregular=true, in time units."""

    else:
        parameters, inputs, dated_inputs, periods = {}, (), {}, ()

    @property
    def label(self) -> str:
        """The prefix that `name` replaces in state and parameter names. Names without it get `name` prepended.

        The default is the class name in snake case, without a `_block` suffix.
        """
        return re.sub(r"(?<=[a-z0-9])(?=[A-Z])", "_", type(self).__name__).lower().removesuffix("_block")

    @abc.abstractmethod
    def initial(self, p: Any) -> Normal:
        """Return the `Normal` distribution of the block's states before the first observation."""

    @abc.abstractmethod
    def transition(self, x: Any, p: Any) -> Normal:
        """Return the `Normal` distribution of the block's states, given their previous values `x`."""

    @abc.abstractmethod
    def contribution(self, x: Any, p: Any) -> Any:
        """Return the block's term of the signal: a scalar that is linear in `x`."""

    def named_states(self, x: Any, p: Any) -> Mapping[str, Any]:
        """Return the quantities to report, by name, each linear in `x`. The default is the contribution."""
        return {self.label: self.contribution(x, p)}

    def derived(self, p: Any) -> Mapping[str, Any]:
        """Return functions of the parameters, by name, to report with the parameters."""
        return {}

    def profile(self, p: Any) -> Profile | None:
        """Return a seasonal table whose entry for the current row is added to the block's first state, or None.

        The transition of that state must be 0, without noise. The default is None.
        """
        return None

    def couple(self, series_count: int) -> Coupling | None:
        """Return the joint distribution of the block's copies, or None, the default, if the series are independent.

        Parameters
        ----------
        series_count : int
            The number of series, which may be 1.

        Returns
        -------
        Block.Coupling or None
            Its `initial` and `transition` replace those of the copies.
        """
        return None

    def without_level(self) -> Self:
        """Return the block to use if another block of the sum starts at the data's level. The default is `self`."""
        return self

    def with_defaults(self, data: DataScale) -> Self:
        """Scale the unset options to the first observations.

        A field with `metadata={"stored": True}` is restored from a checkpoint, even if the model is passed again.

        Parameters
        ----------
        data : DataScale
            Robust estimates of location and scale, on the scale of the signal.

        Returns
        -------
        Block
            A copy with every option set, or `self` if none is unset.
        """
        return self

    def simplified(self) -> Self:
        """Return a copy whose `with_defaults` adds no parameters, as `Model.simplified` does."""
        return self

    def in_continuous_time(self) -> Block | None:
        """Return the block to use with irregular=true, whose transition depends on `p.dt`.

        Returns
        -------
        Block or None
            None if there is no continuous-time form. The default is the block itself if its transition reads `p.dt`. A
            different block must keep the `label` and the parameter names.
        """
        return self if reads_time_step(self.with_defaults(UNIT_SCALE)) else None

    def refusal(self) -> str | None:
        """Return the reason why the block's options are invalid, or None if they are valid.

        With irregular=true, it is called on the result of `in_continuous_time()`.
        """
        return None

    def __add__(self, other: Block | Model) -> Any:
        """Return the `Formula` that sums both operands."""
        return formula_factory(self).__add__(other)


def as_blocks(value: Any) -> tuple[Block, ...]:
    """Convert one block, a list of blocks or a formula to a tuple of blocks."""
    if isinstance(value, Model):
        value = getattr(value, "blocks", value)
    blocks = tuple(value) if isinstance(value, list | tuple) else (value,)
    if not blocks or not all(isinstance(block, Block) for block in blocks):
        raise InputError(f"A formula is made of blocks, such as sbmi.block('level'); got {value!r:.100}.")
    # Multiple seasonal blocks are common, so unnamed ones are named after their periods automatically.
    unnamed_seasonal_counts = collections.Counter(
        block.label for block in blocks if block.name is None and block.periods
    )
    return tuple(
        attrs.evolve(block, name=f"{block.label}_{block.periods[0]:.10g}".replace(".", "_"))
        if block.name is None and block.periods and unnamed_seasonal_counts[block.label] > 1
        else block
        for block in blocks
    )


@attrs.frozen
class Common(Block):
    """Blocks that several series share, as in common(trend + cycle).

    The signal of series k includes their sum multiplied by the parameter loading_k.

    Parameters
    ----------
    blocks : Block, list of Block or Formula
        The shared blocks.
    name : str, optional
        Renames the states and parameters.

    Raises
    ------
    InputError
        If `blocks` contains a `Common`, or two blocks declare the same parameter name.
    """

    blocks: tuple[Block, ...] = attrs.field(converter=as_blocks)
    """One block, a list or a sum of them."""

    def __attrs_post_init__(self) -> None:
        if any(isinstance(block, Common) for block in self.blocks):
            raise InputError(
                "common(...) cannot be nested. Add the common blocks with +, and distinguish them with name=."
            )
        # Raises `BlockError` if two blocks declare the same parameter name.
        self._sum.parameters()

    @functools.cached_property
    def _sum(self) -> BlockSum:
        return BlockSum([Term(block, position) for position, block in enumerate(self.blocks)])

    @property
    def parameters(self) -> dict[str, Parameter]:
        return self._sum.parameters()

    @property
    def inputs(self) -> tuple[str, ...]:
        return tuple(dict.fromkeys(*block.inputs for block in self.blocks))

    @property
    def dated_inputs(self) -> DatedInputs:
        return collect_dated_inputs(self.blocks)

    @property
    def periods(self) -> tuple[float, ...]:
        return tuple(*block.periods for block in self.blocks)

    def initial(self, p: Any) -> Normal:
        return self._sum.initial(p)

    def transition(self, x: Any, p: Any) -> Normal:
        return self._sum.transition(x, p)

    def contribution(self, x: Any, p: Any) -> Any:
        return sum(self._sum.contributions(x, p))

    def named_states(self, x: Any, p: Any) -> dict[str, Any]:
        return self._sum.named_states(x, p)

    def derived(self, p: Any) -> dict[str, Any]:
        return self._sum.derived(p)

    def profile(self, p: Any) -> None:
        if any(term.block.profile(term.make_namespace(p)) for term in self._sum.terms):
            raise InputError("common(...) cannot contain a profile. Use seasonal(...) there.")

    def with_defaults(self, data: DataScale) -> Self:
        return replace_blocks(self, panel.apply_defaults(self.blocks, data))

    def simplified(self) -> Self:
        return replace_blocks(self, [block.simplified() for block in self.blocks])

    def in_continuous_time(self) -> Self:
        return attrs.evolve(self, blocks=[to_continuous_time(block) for block in self.blocks])

    def refusal(self) -> str | None:
        return next(filter(None, (block.refusal() for block in self.blocks)), None)


def to_continuous_time(block: Block, position: int = 0) -> Block:
    """Return `block.in_continuous_time()`. If there is none, raise a `BlockError` with the block's `position`."""
    try:
        continuous_block = block.in_continuous_time()
    except BlockError as error:
        raise BlockError(error.reason, position) from None
    if continuous_block is None:
        raise BlockError(
            f"{block.label} moves by rows and has no continuous-time form, which irregular=true requires. Remove it; "
            "matern is an autoregression for irregular times.",
            position,
        )
    return continuous_block


def are_identical(new_blocks: Sequence[Block], old_blocks: Sequence[Block]) -> bool:
    """Return whether both sequences hold the same objects, in the same order."""
    return all(new is old for new, old in zip(new_blocks, old_blocks, strict=True))


def replace_blocks[Container](container: Container, blocks: Sequence[Block]) -> Container:
    """Return a formula or `Common` with its blocks replaced, or `container` itself if they are identical."""
    untyped_container: Any = container
    return (
        container if are_identical(blocks, untyped_container.blocks) else attrs.evolve(untyped_container, blocks=blocks)
    )
