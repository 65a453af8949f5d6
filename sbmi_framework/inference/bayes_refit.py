"""A second fit under Bayes' rule, which gives the evidence when another rule weights the points.

The points of the first fit cannot give it, since they may be far from the Bayesian posterior.
"""

from typing import NamedTuple

import attrs

from ..execution.runner import Runner
from ..numerics import Array
from ..registry.discovery import component
from .config import ResolvedConfig
from .loop import initialize_state, process_rows
from .state import InferenceState


class BayesRefit(NamedTuple):
    """The stored rows of a fit with `original_config`, processed under Bayes' rule."""

    original_config: ResolvedConfig
    config: ResolvedConfig
    inference_state: InferenceState


def needs_bayes_refit(config: ResolvedConfig) -> bool:
    """Return whether the rule is neither Bayes' nor tempered. Under forgetting the evidence has another meaning."""
    return config.runner.likelihood_power is None and not config.discount.has_forgetting


def refit_with_bayes(config: ResolvedConfig, rows: Array, previous: BayesRefit | None) -> BayesRefit:
    """Process `rows` under Bayes' rule. `previous` is continued if it covers a prefix of them, past the warm-up."""
    if (
        previous is None
        or previous.original_config is not config
        or not previous.config.warm_up_length <= previous.inference_state.observation_count <= len(rows)
    ):
        rule = component("rule", "bayes")
        runner = Runner(config.runner.filter, rule, config.equations)
        bayes_config = attrs.evolve(config, options=attrs.evolve(config.options, rule=rule), runner=runner)
        warm_up_rows = rows[: bayes_config.warm_up_length]
        previous = BayesRefit(config, bayes_config, initialize_state(bayes_config, warm_up_rows))
    new_rows = rows[previous.inference_state.observation_count :]
    return previous._replace(inference_state=process_rows(previous.config, previous.inference_state, new_rows))
