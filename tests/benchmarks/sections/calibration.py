"""Compare the error estimate of an importance-sampled result with its distance from the mean over seeds."""

import functools

import numpy as np

import sbmi_framework as sbmi

from ..cases import LEVELS, ReferenceCase
from ..report.formatting import format_error, format_markdown_table
from ..sbmi_runner import create_engine

_REFERENCE_SEED_COUNTS = {"air_blocks": 30, "macro_factor": 30, "yield_curve": 10}
# With default priors. The first posterior has a ridge and the others are multimodal, so most seeds need a recovery.
_NILE_SEED_COUNTS = {"level + arma(1, 1)": 30, "level + cycle": 15, "regime_switching(regimes=3)": 15}


def measure(context):
    metrics = {}
    for name, seed_count in _REFERENCE_SEED_COUNTS.items():
        if not (case := ReferenceCase(name, context.select_size(None, 15))).skip_reason:
            metrics[f"`{name}`"] = _run_study(functools.partial(create_engine, case), case.y, seed_count, context)
    for model, seed_count in _NILE_SEED_COUNTS.items():
        metrics[f"`{model}` on the Nile"] = _run_study(
            functools.partial(sbmi.Engine, model), ReferenceCase("nile_prior1").y, seed_count, context
        )
    return metrics


def _run_study(engine_factory, y, seed_count, context):
    quantiles, estimated_errors, warning_count = [], [], 0
    for seed in range(context.select_size(seed_count, 2)):
        result = engine_factory(seed=seed, threads=1, accuracy=context.select_size(None, 0.3)).update(y).result()
        marginals = result.posterior.unconstrained_marginals()
        quantiles.append([marginal.quantile(np.array(LEVELS)) for marginal in marginals])
        estimated_errors.append(result.precision.error_sd)
        warning_count += bool(result.diagnostics)
    sds = np.array([marginal.moments(marginal.nodes)[1] for marginal in marginals])
    # The mean includes each seed's own value, which shrinks the apparent error by this factor.
    shrinkage = (1 - 1 / len(estimated_errors)) ** 0.5
    errors = np.abs((quantiles - np.mean(quantiles, axis=0)) / sds[:, None]).max(axis=(1, 2)) / shrinkage
    return {"parameters": len(sds), "stated": estimated_errors, "errors": errors.tolist(), "warned": warning_count}


def format_table(metrics):
    rows = []
    for workload, study in metrics.items():
        estimated_errors = np.array(study["stated"])
        errors = np.array(study["errors"])
        covered_cell = f"{(errors <= estimated_errors).sum()} of {len(estimated_errors)}"
        max_ratio_cell = f"{(errors / estimated_errors).max():.2f}"
        medians = (format_error(np.median(values)) for values in (estimated_errors, errors))
        rows.append([workload, study["parameters"], *medians, covered_cell, max_ratio_cell, study["warned"]])
    header = [
        "case",
        "parameters",
        "median reported error",
        "median actual error",
        "actual ≤ reported",
        "max ratio",
        "warnings",
    ]
    return format_markdown_table(header, rows)
