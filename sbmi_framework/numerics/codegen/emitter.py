"""LLVM code generation for the loop that applies one traced step to a sequence of rows."""

import math
from typing import Any

from llvmlite import ir
from numba.core import cgutils

from ..expressions import LOOP, Expr, unpack_loop
from .lanes import INT64, SMALLEST_NORMAL, Lanes
from .program import Program


class Emitter:
    """Emits a `Program` for one block of points. The state stays in registers from the first row to the last.

    `arguments` are the LLVM values of `(parameters, state, out, stride, rows, step_count, row_width, constants)`, where
    `stride` is the number of columns of the first three.
    """

    def __init__(self, program: Program, builder: Any, arguments: list[Any]) -> None:
        self.program, self.builder = program, builder
        self.parameters, self.state, self.out, self.stride, self.rows, self.step_count, self.row_width = arguments[:7]
        self.constants = arguments[7]
        self.vector, self.scalar = Lanes(builder, program.width), Lanes(builder, 1)
        self.values: dict[Expr, Any] = {}
        self.variables: dict[str, list[Any]] = {}
        self.row: Any = None

    def emit(self) -> None:
        """Emit the program, and the stores of its results to `out`."""
        # Nodes that depend on loop variables are emitted inside their own "iterate" node.
        nodes = [node for node in self.program.nodes if LOOP not in node.groups]
        for index, value in enumerate(self._emit_scan(nodes) if self.program.is_scan else self._emit_step(nodes)):
            self.vector.store(value, self.out, self._emit_row_offset(index))

    def _emit_step(self, nodes: list[Expr]) -> list[Any]:
        """Emit a single step, and return its outputs. It loads each value where it is first used."""
        self.row = self.rows
        self._emit_nodes(nodes)
        return [self.values[output] for output in self.program.next_state]

    def _emit_scan(self, nodes: list[Expr]) -> list[Any]:
        """Emit the loop invariants and the loop over rows. Return the final state and the totals."""
        program, builder, vector = self.program, self.builder, self.vector
        invariant_nodes = [node for node in nodes if not node.groups & {"state", "row"}]
        per_row_nodes = [node for node in nodes if node.groups & {"state", "row"}]
        self._emit_nodes(invariant_nodes)
        state = [
            self._allocate_variable(vector.load(self.state, self._emit_row_offset(i)))
            for i in range(program.state_rows)
        ]
        self.variables["state"] = state
        sums = {
            summand: self._allocate_variable(vector.make_float(0))
            for total in program.totals
            for summand in total.sums.values()
        }
        products = {log_argument: _LogProduct(self) for total in program.totals for log_argument in total.logs}
        with cgutils.for_range(builder, self.step_count) as loop:
            self.row = builder.gep(self.rows, [builder.mul(loop.index, self.row_width)])
            self._emit_nodes(per_row_nodes)
            for variable, next_value in zip(state, program.next_state, strict=False):
                builder.store(vector.broadcast(self.values[next_value]), variable)
            for summand, variable in sums.items():
                builder.store(vector.apply("add", builder.load(variable), self.values[summand]), variable)
            for log_argument, product in products.items():
                product.multiply(self.values[log_argument])
        results = [builder.load(variable) for variable in state[: len(program.next_state)]]
        for total in program.totals:
            value = vector.apply(
                "multiply", self.values[total.invariant], builder.sitofp(self.step_count, ir.DoubleType())
            )
            for factor, summand in total.sums.items():
                value = vector.apply("add", value, vector.apply("multiply", builder.load(sums[summand]), factor))
            for log_argument, factor in total.logs.items():
                value = vector.apply("add", value, vector.apply("multiply", products[log_argument].log(), factor))
            results.append(value)
        return results

    def _emit_row_offset(self, index: int) -> Any:
        return self.builder.mul(self.stride, INT64(index))

    def _allocate_variable(self, initial_value: Any) -> Any:
        return cgutils.alloca_once_value(self.builder, initial_value)

    def _emit_nodes(self, nodes: list[Expr]) -> None:
        for node in nodes:
            self.values[node] = self._emit_node(node)

    def _emit_node(self, node: Expr) -> Any:
        match node.op, node.value:
            case "constant", _:
                slot = self.program.constant_slots.get(node)
                return (
                    self.scalar.make_float(node.value)
                    if slot is None
                    else self.scalar.load(self.constants, INT64(slot))
                )
            case "symbol", ("parameter", index):
                return self.vector.load(self.parameters, self._emit_row_offset(index))
            case "symbol", ("state", index) if not self.program.is_scan:
                return self.vector.load(self.state, self._emit_row_offset(index))
            case "symbol", ("row", index):
                return self.scalar.load(self.row, INT64(index))
            case "symbol", (group, index):
                return self.builder.load(self.variables[group][index])
            case "iterate", _:
                return self._emit_loop(node)
            case "result", index:
                return self.values[node.args[0]][index]
        args = [self.values[arg] for arg in node.args]
        # A value that depends only on the row is equal in every lane, so it is computed as a scalar.
        lanes = self.vector if any(arg.type == self.vector.float_type for arg in args) else self.scalar
        return lanes.apply(node.op, *args)

    def _emit_loop(self, loop: Expr) -> list[Any]:
        """Emit an "iterate" node. Finished lanes are masked, so a point's result never depends on the other lanes."""
        builder, vector = self.builder, self.vector
        (*initial_values, only_if), (*next_values, repeat_condition), body = unpack_loop(loop)
        self.variables[LOOP] = carried = [
            self._allocate_variable(vector.broadcast(self.values[initial_value])) for initial_value in initial_values
        ]
        active_variable = self._allocate_variable(vector.broadcast(self.values[only_if]))
        with cgutils.for_range(builder, INT64(loop.value)) as iteration:
            active = builder.load(active_variable)
            mask = builder.bitcast(vector.is_nonzero(active), ir.IntType(vector.width))
            with builder.if_then(builder.icmp_unsigned("==", mask, mask.type(0))):
                iteration.do_break()
            self._emit_nodes(body)
            for variable, next_value in zip(carried, next_values, strict=True):
                builder.store(vector.apply("where", active, self.values[next_value], builder.load(variable)), variable)
            builder.store(vector.apply("where", active, self.values[repeat_condition], 0), active_variable)
        return [builder.load(variable) for variable in carried]


class _LogProduct:
    """A running product whose logarithm is taken once, at the end. A separate integer exponent prevents overflow."""

    def __init__(self, emitter: Emitter) -> None:
        self.lanes, self.step_count = emitter.vector, emitter.step_count
        builder = self.lanes.builder
        self.mantissa = cgutils.alloca_once_value(builder, self.lanes.make_float(1))
        self.exponent = cgutils.alloca_once_value(builder, self.lanes.make_integer(0))

    def multiply(self, factor: Any) -> None:
        lanes, builder = self.lanes, self.lanes.builder
        product = lanes.apply("multiply", builder.load(self.mantissa), factor)
        mantissa, exponent = lanes.split_float(product)
        is_valid = lanes.compare(">=", product, SMALLEST_NORMAL)
        # A factor that is not positive is a numerical failure. Setting all bits gives a NaN, which propagates.
        nan_bits = builder.sext(builder.not_(is_valid), lanes.integer_type)
        mantissa_bits = builder.or_(builder.bitcast(mantissa, lanes.integer_type), nan_bits)
        builder.store(builder.bitcast(mantissa_bits, lanes.float_type), self.mantissa)
        builder.store(builder.add(builder.load(self.exponent), exponent), self.exponent)

    def log(self) -> Any:
        lanes, builder = self.lanes, self.lanes.builder
        bias = builder.sitofp(builder.mul(self.step_count, INT64(1023)), ir.DoubleType())
        exponent = lanes.apply("subtract", lanes.to_float(builder.load(self.exponent)), bias)
        return lanes.apply(
            "add", lanes.log(builder.load(self.mantissa)), lanes.apply("multiply", exponent, math.log(2))
        )
