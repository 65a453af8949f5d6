"""Bayesian model comparison by log evidence (marginal likelihood)."""

from collections.abc import Iterator, Mapping

import numpy as np

from ..analysis.table import Table
from ..api.engine import Engine
from ..api.result import Result
from ..diagnostics import Diagnostic, DiagnosticCode
from ..errors import InputError
from ..inference.evidence import MIXED_MEASURES_MESSAGE


def compare(fits: Mapping[str, Engine | Result]) -> Table:
    """Rank fits of the same series by log evidence.

    Parameters
    ----------
    fits : mapping of str to Engine or Result
        At least two fits, by name.

    Returns
    -------
    Table
        One row per fit, best first. The columns are `model`, `log_evidence`, `log_bayes_factor` against the best,
        `probability` under equal prior probabilities, the number of free `parameters`, and the codes of the fit's
        `warnings`. The table's own `warnings` include those of every fit.

    Raises
    ------
    InputError
        If there are fewer than two fits, one has another type, or their observations differ.
    """
    if not isinstance(fits, Mapping) or len(fits) < 2:
        raise InputError("`fits` must be a dict of at least two fits, such as {'level': engine, 'trend': other}.")
    results = {}
    for name, fit in fits.items():
        if not isinstance(fit, Engine | Result):
            raise InputError(f"{name!r} must be an Engine or a Result, not {type(fit).__name__}.")
        results[name] = fit.result() if isinstance(fit, Engine) else fit
    _check_same_data(results)
    ranked_names = sorted(results, key=lambda name: -results[name].log_evidence)
    log_evidence = np.array([results[name].log_evidence for name in ranked_names])
    log_bayes_factors = log_evidence - log_evidence[0]
    columns = {
        "model": np.array(list(map(str, ranked_names))),
        "log_evidence": log_evidence,
        "log_bayes_factor": log_bayes_factors,
        "probability": np.exp(log_bayes_factors - np.logaddexp.reduce(log_bayes_factors)),
        "parameters": np.array([len(results[name].posterior.names) for name in ranked_names]),
        "warnings": np.array(
            [" ".join(diagnostic.code for diagnostic in results[name].diagnostics) for name in ranked_names]
        ),
    }
    return Table(columns, tuple(_generate_diagnostics(results)))


def _check_same_data(results: Mapping[str, Result]) -> None:
    advice = "Evidence compares models only on the same observations, with the same missing values and units."
    shapes = {
        name: (
            result._time_index.count_input_rows(result.observations),
            result._snapshot.config.equations.observation_size,
        )
        for name, result in results.items()
    }
    if len(set(shapes.values())) > 1:
        listing = ", ".join(
            f"{name!r} has {row_count:,} rows of size {size}" for name, (row_count, size) in shapes.items()
        )
        raise InputError(f"The fits have different observations: {listing}. {advice}")
    histories = [
        (name, result._snapshot.config.equations.observed(result._snapshot.inference_state.history.rows))
        for name, result in results.items()
        if result._snapshot.inference_state.history is not None
    ]
    if any(result._time_index.inserted_row_count for result in results.values()):
        # The inserted missing rows depend on the model's seasons, and a model that `p.dt` governs has none.
        histories = [(name, values[~np.isnan(values).all(axis=1)]) for name, values in histories]
    # A discounting rule retains only the latest rows.
    common_row_count = min((len(values) for _, values in histories), default=0)
    skipped_row_count = max((len(values) for _, values in histories), default=0) - common_row_count
    histories = [(name, values[len(values) - common_row_count :]) for name, values in histories]
    for name, values in histories[1:]:
        # The tolerance allows for rounding in a text file.
        differs = ~np.isclose(values, histories[0][1], rtol=1e-12, atol=0, equal_nan=True).all(axis=1)
        if differs.any():
            observation_number = skipped_row_count + differs.argmax() + 1
            raise InputError(f"{histories[0][0]!r} and {name!r} differ at observation {observation_number}. {advice}")


def _generate_diagnostics(results: Mapping[str, Result]) -> Iterator[Diagnostic]:
    if without_history := [
        repr(name) for name, result in results.items() if result._snapshot.inference_state.history is None
    ]:
        yield Diagnostic(
            DiagnosticCode.UNCHECKED_DATA,
            f"No history is stored for {', '.join(without_history)}, so only the data's length was compared.",
        )
    if len({result._snapshot.config.equations.observation.discrete for result in results.values()}) > 1:
        yield Diagnostic(DiagnosticCode.MIXED_MEASURES, MIXED_MEASURES_MESSAGE)
    if with_default_priors := [repr(name) for name, result in results.items() if result.settings["default_priors"]]:
        yield (
            Diagnostic(
                DiagnosticCode.DEFAULT_PRIORS,
                f"Default priors are used in {', '.join(with_default_priors)}. Evidence depends on the priors' "
                "widths, so specify your own before you rely on a difference of a few nats.",
            )
        )
    for name, result in results.items():
        yield from (diagnostic.with_source(repr(name)) for diagnostic in result.diagnostics)
