"""`sbmi backtest` and `sbmi impact`. The engine is imported only after the flags have been validated."""

from typing import Any

import click

from ...errors import InputError
from .. import flags
from ..engine_arguments import apply_default_model, build_model, get_engine_options
from ..request import Arguments, DataRequest, OutputRequest
from ..resume_metadata import ResumeMetadata
lazy from ...batch.fitting import FitSpec
lazy from ...evaluation.backtests.many_series import BacktestPlan
lazy from ..plan import RunPlan
lazy from ..runners import batch


@click.command(cls=flags.SectionedCommand)
@click.argument("data")
@flags.models
@flags.backtest
@flags.as_json
@flags.columns
@flags.by
@flags.method
@flags.resources
@flags.table
@click.pass_context
def backtest(ctx: click.Context, /, **arguments: Any) -> None:
    """Forecast from rolling origins in DATA, and score the forecasts against the observed values.

    It makes one pass through the data, and no forecast uses a value after its origin.

    \b
      sbmi backtest sales.csv --time day --model auto --model 'level + seasonal(7)' --steps 14
    """
    model_names = arguments["models"] or ("auto",)
    arguments["is_default_model"] = not arguments["models"]
    if len(set(model_names)) < len(model_names):
        raise InputError(f"--model {max(model_names, key=model_names.count)!r} is given twice.")
    if arguments["levels"] and not arguments["forecast_file"]:
        raise InputError("--levels needs --forecast-file.")
    # Validate the output paths once per model, so that none overwrites any model's source file.
    output, *_ = (_build_output_request({**arguments, "model": name}) for name in model_names)
    request = DataRequest.from_arguments(arguments)
    models = {name: build_model({**arguments, "model": name}) for name in model_names}
    backtest_plan = BacktestPlan.from_arguments(
        models,
        arguments["priors"],
        get_engine_options(arguments),
        request.joint_columns,
        levels=arguments["levels"] or (),
        **{name: arguments[name] for name in ("steps", "start", "every", "period", "full")},
    )
    first_recipe = next(iter(backtest_plan.recipes.values()))
    plan = RunPlan.from_requests(first_recipe, request, output, ResumeMetadata(), arguments)
    ctx.exit(batch.run_backtest(plan, backtest_plan))


@click.command(cls=flags.SectionedCommand)
@click.argument("data")
@flags.model
@flags.impact
@flags.as_json
@flags.columns
@flags.method
@flags.resources
@flags.table
@click.pass_context
def impact(ctx: click.Context, /, **arguments: Any) -> None:
    """Estimate the effect of an intervention: compare the rows from WHEN on with a forecast from the earlier rows.

    The model's inputs are control series, which the intervention must not have affected.

    \b
      sbmi impact sales.csv --time day --column north --model 'level + regression(south)' --from 2024-03-01
    """
    arguments = apply_default_model(arguments)
    request = DataRequest.from_arguments(arguments)
    output = _build_output_request(arguments)
    recipe = FitSpec.from_arguments(build_model(arguments), arguments["priors"], get_engine_options(arguments))
    plan = RunPlan.from_requests(recipe, request, output, ResumeMetadata(), arguments)
    ctx.exit(batch.run_impact(plan, arguments["since"]))


def _build_output_request(arguments: Arguments) -> OutputRequest:
    paths: dict[str, Any] = {name: arguments.get(name) for name in ("plot", "forecast_file", "effects_file")}
    output = OutputRequest(as_json=arguments["as_json"], **paths)
    output.check_paths(arguments, is_multi_series=False)
    output.check_plot_format()
    return output
