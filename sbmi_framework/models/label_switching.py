"""Detection of label switching: regimes or identical blocks that can be permuted without changing the likelihood.

Under exchangeable priors, each permutation gives the posterior a mode. An ordering constraint on one parameter leaves a
single mode.
"""

import collections
from collections.abc import Collection, Hashable

import attrs

from .block import Block, Common
from .formula import Formula
from .model import Model
from .terms import Term, add_series_suffix
from .vectors import expand_parameters

ExchangeableGroup = tuple[tuple[str, ...], ...]
"""The parameter names of each member, in corresponding order. The first parameter increases from member to member."""


def find_exchangeable_regimes(model: Model) -> list[ExchangeableGroup]:
    """Group parameters by regime, using `ordered_parameters`. With mean_0 come the other names that end in _0."""
    names = expand_parameters(model.parameters)
    ordered_names = model.ordered_parameters
    labels = [ordered_name.rpartition("_")[2] for ordered_name in ordered_names]
    stems = dict.fromkeys(name.rpartition("_")[0] for name in names if name not in ordered_names)
    per_regime_stems = [
        stem for stem in stems if len({f"{stem}_{label}" for label in labels} & names.keys()) == len(ordered_names)
    ]
    group = tuple(
        (ordered_name, *(f"{stem}_{label}" for stem in per_regime_stems))
        for ordered_name, label in zip(ordered_names, labels, strict=True)
    )
    return [group] if group else []


def find_exchangeable_blocks(model: Model, user_prior_names: Collection[str]) -> list[ExchangeableGroup]:
    """Group the blocks that differ only in name and have no parameter in `user_prior_names`.

    The last parameter of each block is the ordered one. Blocks with a single parameter are skipped: they produce a
    ridge instead of a second mode, and may be on a grid.
    """
    if not isinstance(model, Formula):
        return []
    members_by_key: dict[Hashable, list[tuple[str, ...]]] = collections.defaultdict(list)
    # Coupled copies cannot be permuted in one series alone.
    blocks = [
        block for block in model.blocks if not (isinstance(block, Common) or block.couple(len(model.series) or 1))
    ]
    for series_index in range(len(model.series)) or [None]:
        for block in blocks:
            names = tuple(
                add_series_suffix(name, series_index)
                for name in reversed(expand_parameters(Term(block, 0).parameters()))
            )
            if len(names) > 1 and not any(name in user_prior_names for name in names):
                members_by_key[series_index, _make_block_key(block)].append(names)
    return [tuple(members) for members in members_by_key.values() if len(members) > 1]


def _make_block_key(block: Block) -> Hashable:
    """Return a key that is equal for blocks that differ only in name. It uses repr, as options may be unhashable."""
    options = {field.name: getattr(block, field.name) for field in attrs.fields(type(block))}
    return type(block), repr(options | getattr(block, "__dict__", {}) | {"name": None})
