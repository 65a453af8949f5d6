"""Filter throughput on a fixed 40 x 40 grid, compared with dynamax, a hand-written JAX scan and statsmodels."""

import numpy as np
from statsmodels.tsa.statespace import kalman_filter, structural

import sbmi_framework as sbmi

from ..harness import call_peer
from ..report.formatting import format_duration, format_markdown_table, format_number
from ..sbmi_runner import FixedGrid, disable_steady_state
from ..series import INITIAL_STATE, VARIANCES, simulate_series
from ..user_models import Dense, Growth, LinearObservationGrowth

_GROWTH_VARIANCES = {"obs_var": 1.0, "state_var": 1.0}


def measure(context):
    metrics = {"Local level": _measure_local_level(context), "Kalman, 4 states and 2 observed": _measure_dense(context)}
    metrics |= {
        f"Growth, `{filter_name}`": _measure_growth(context, filter_name, squared=True)
        for filter_name in ("ekf", "ukf", "quadrature")
    }
    return metrics | {"Growth, linear observation, `quadrature`": _measure_growth(context, "quadrature", squared=False)}


def _measure_jax_filter(context, grid, builder, options):
    arguments = {"builder": builder, "options": options, "points": grid.points, "y": grid.y}
    return call_peer("jax_filters", "measure", quick=context.quick, **arguments)


def _measure_linear(context, grid, jax_filters):
    sbmi_metrics, peers = grid.measure(context), {}
    for name, (builder, options) in jax_filters.items():
        metrics, log_likelihoods = _measure_jax_filter(context, grid, builder, options)
        peers[name] = metrics | {"gap": grid.check_log_likelihoods(name, log_likelihoods)}
    with disable_steady_state():
        return {
            "ours": sbmi_metrics,
            "peers": peers,
            "no_shortcut": grid.measure(context, min_seconds=0.7)["one"]["ns"],
        }


def _measure_local_level(context):
    y = simulate_series(context.select_size(20_000, 200))
    grid = FixedGrid(sbmi.model("local_level", **INITIAL_STATE), VARIANCES, y)
    dynamax = "build_dynamax_kalman", {"dynamics": np.eye(1), "loadings": np.eye(1), **INITIAL_STATE}
    metrics = _measure_linear(
        context, grid, {"dynamax": dynamax, "JAX scan": ("build_local_level_scan", INITIAL_STATE)}
    )
    # statsmodels evaluates one point per call, so a subset of the points is enough to measure its cost.
    point_indices = slice(None, None, 17)
    points = grid.points[point_indices]
    compute_log_likelihood = _build_statsmodels_likelihood(y)
    timing, log_likelihoods = context.time_repeatedly(lambda: [compute_log_likelihood(point) for point in points])
    ns = 1e9 * timing["seconds"] / (len(points) * len(y))
    metrics["peers"]["statsmodels"] = {
        "ns": ns,
        "gap": grid.check_log_likelihoods("statsmodels", log_likelihoods, point_indices),
    }
    return metrics


def _measure_dense(context):
    model = Dense(state_size=4, observation_size=2)
    y = model.simulate(VARIANCES, context.select_size(2000, 50), seed=0).observations
    dynamax = (
        "build_dynamax_kalman",
        {"dynamics": model.dynamics, "loadings": model.loadings, "x0_mean": 0.0, "x0_var": 1.0},
    )
    return _measure_linear(context, FixedGrid(model, VARIANCES, y, filter="kalman"), {"dynamax": dynamax})


def _measure_growth(context, filter_name, *, squared):
    model = Growth() if squared else LinearObservationGrowth()
    y = model.simulate(_GROWTH_VARIANCES, context.select_size(1000, 50), seed=0).observations
    grid = FixedGrid(model, _GROWTH_VARIANCES, y, filter=filter_name)
    sbmi_metrics = grid.measure(context, min_seconds=0.7)
    peer, log_likelihoods = _measure_jax_filter(
        context, grid, "build_dynamax_growth", {"filter_name": filter_name, "squared": squared}
    )
    # With a nonlinear observation the filters differ: `quadrature` weights its nodes by the density, and dynamax
    # linearizes.
    if filter_name != "quadrature" or not squared:
        peer["gap"] = grid.check_log_likelihoods(f"dynamax's {filter_name}", log_likelihoods)
    metrics = {"ours": sbmi_metrics, "peers": {"dynamax": peer}}
    if squared:
        built_in = FixedGrid("growth", _GROWTH_VARIANCES, y, filter=filter_name)
        metrics["built_in"] = built_in.measure(context, min_seconds=0.7)["one"]["ns"]
        built_in.check_log_likelihoods(f"{filter_name} on the user-defined model", grid.compute_log_likelihoods())
    return metrics


def _build_statsmodels_likelihood(y):
    model = structural.UnobservedComponents(y, "local level", loglikelihood_burn=0)
    model.ssm.set_conserve_memory(kalman_filter.MEMORY_CONSERVE)

    def compute_log_likelihood(point):
        model.ssm.initialize_known(
            np.array([INITIAL_STATE["x0_mean"]]), np.array([[INITIAL_STATE["x0_var"] + point[1]]])
        )
        return model.loglike(point)

    return compute_log_likelihood


def format_table(metrics):
    rows = []
    peer_names = ("dynamax", "JAX scan", "statsmodels")
    for workload, comparison in metrics.items():
        sbmi_metrics = comparison["ours"]
        full_update_cell = format_number(comparison["no_shortcut"]) if "no_shortcut" in comparison else ""
        peer_cells = [
            format_number(comparison["peers"][name]["ns"]) if name in comparison["peers"] else "" for name in peer_names
        ]
        sbmi_cells = [
            f"**{format_number(sbmi_metrics['one']['ns'])}**",
            format_number(sbmi_metrics["all"]["ns"]),
            full_update_cell,
        ]
        rows.append([f"{workload}; {sbmi_metrics['observations']:,} rows", *sbmi_cells, *peer_cells])
    header = ["ns per point and row", "SBMI, one thread", "all threads", "one thread, no steady state", *peer_names]
    max_difference = max(peer.get("gap", 0) for comparison in metrics.values() for peer in comparison["peers"].values())
    table = format_markdown_table(header, rows)
    ratios = [case["ours"]["one"]["ns"] / case["built_in"] for case in metrics.values() if "built_in" in case]
    return (
        f"{table}\n\nThe log likelihoods differ by at most {max_difference:.0e} nats. The user-defined growth model "
        f"takes {min(ratios):.2f} to {max(ratios):.2f} times as long as the built-in one."
    )


def list_peer_advantages(metrics):
    for workload, comparison in metrics.items():
        sbmi_seconds = comparison["ours"]["compile"]
        peer_seconds = comparison["peers"]["dynamax"]["compile"]
        if sbmi_seconds > peer_seconds:
            yield (
                f"First compilation: {workload}",
                format_duration(sbmi_seconds),
                f"dynamax: {format_duration(peer_seconds)}",
            )
