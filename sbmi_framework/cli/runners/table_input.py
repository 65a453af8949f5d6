"""Opening of the input table for both runners, with the checks that compare it to the checkpoint's earlier input."""

import contextlib
from collections.abc import Iterator
from typing import IO

import attrs

from ...errors import InputError
from ...inference.fit import Fit
from ...io.tables.reader import TableReader
from ...io.tables.wide import is_unpivoted
from .. import terminal
from ..plan import RunPlan


@contextlib.contextmanager
def open_input(plan: RunPlan, source: str | IO[bytes], fit: Fit, inputs: tuple[str, ...] = ()) -> Iterator[TableReader]:
    """Like `RunPlan.open_table`, but first ensure that no row of a file without times is processed twice."""
    metadata, request = plan.metadata, plan.request
    is_same_file = isinstance(source, str) and metadata.is_same_file(request.data or "")
    last_row = metadata.last_row
    if is_same_file and not request.from_row:
        with terminal.suppress_warnings(), request.open_table(source, inputs or fit.inputs) as table:
            has_times = table.has_times
        if not (has_times or request.only_new):
            raise InputError(
                f"The checkpoint already holds the rows up to {last_row} of a file that begins like this one. To skip "
                f"them, give --only-new or --from-row {metadata.next_row}. If they are new rows, give --from-row 1."
            )
        if not has_times:
            plan.request = attrs.evolve(request, from_row=metadata.next_row, only_new=False, may_lack_new_rows=True)
            plan.recipe = attrs.evolve(plan.recipe, only_new=False)
    with plan.open_table(source, fit, inputs) as table:
        options = request.options
        metadata.decimal, metadata.thousands = options.decimal, options.thousands
        metadata.date_order = options.date_order
        if is_same_file:
            metadata.last_row = last_row
        if plan.recipe.aggregation and not is_unpivoted(table.columns, table.time_columns):
            metadata.time = metadata.time or list(table.time_columns)
        yield table
