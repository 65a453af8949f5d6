"""The evidence, or marginal likelihood (the paper's `eq:log_likeli2`), and when it is comparable."""

from ..contracts import UpdateRule
from ..execution.runner import find_likelihood_power
from .config import ResolvedConfig
from .placement import get_placement
from .state import InferenceState

MIXED_MEASURES_MESSAGE = (
    "Some models give probabilities of counts and others densities. They are comparable only where the density "
    "changes little from one integer to the next."
)


def compute_log_evidence(config: ResolvedConfig, inference_state: InferenceState, log_normaliser: float) -> float:
    """Return the log evidence, given the log of the integral of the unnormalised posterior.

    Tempering is undone first. Under any other rule than Bayes', the result is `inference_state.log_predictive_sum`.
    """
    if (power := config.runner.likelihood_power) is None or power == 1:
        return inference_state.compute_log_evidence(log_normaliser)
    untempered = inference_state._replace(log_likelihood=inference_state.log_likelihood / power)
    peak = float(untempered.log_posterior.max())
    untempered = untempered._replace(
        log_likelihood=untempered.log_likelihood - peak, offset=inference_state.offset / power + peak
    )
    return untempered.compute_log_evidence(get_placement(config).build_posterior(config, untempered).log_normaliser)


def is_evidence_rule(rule: UpdateRule) -> bool:
    """Return whether the integral of the unnormalised posterior under `rule` is an evidence, tempered or not."""
    return find_likelihood_power(rule) is not None
