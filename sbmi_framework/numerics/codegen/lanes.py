"""LLVM instructions for SIMD arithmetic, with one point in each vector lane.

numba's `exp` and `log` are scalar calls into the C library. The versions here are inline polynomials, so they
vectorise. They are within 2 ulp of NumPy's, including special values, except that `exp` flushes results below 4e-308 to
zero, which saves a fifth of its work.
"""

import functools
import math
from typing import Any

from llvmlite import ir
from numba.core import cgutils

DOUBLE, INT64, INT32 = ir.DoubleType(), ir.IntType(64), ir.IntType(32)

# Fused multiply-add is the only fast-math transformation allowed, because NaN marks missing values and failures.
_FAST_MATH_FLAGS = ("contract",)
# log 2 in two parts; the first ends in zero bits, so its product with any exponent is exact.
_LOG2_HIGH, _LOG2_LOW = 6.93147180369123816490e-01, 1.90821492927058770002e-10
# Adding this rounds a small number to an integer and leaves that integer in the low bits.
_ROUNDING_SHIFT = 1.5 * 2.0**52
# At this argument k in `Lanes.exp` is -1022, so all exponent bits are zero.
_EXP_UNDERFLOW_THRESHOLD = -708.4
_MANTISSA_MASK = 2**52 - 1
_BITS_OF_ONE = 1023 << 52
_BITS_OF_SQRT_HALF = 0x3FE6A09E667F3BCD
# The series of (exp(r) - 1 - r) / r^2, shortened by Chebyshev economisation on |r| <= 0.3466.
_EXP_COEFFICIENTS = [
    0.5000000000000001, 0.1666666666666667, 0.04166666666662413, 0.008333333333326136,
    0.001388888891721154, 0.00019841269874817515, 2.4801521299750964e-05,
    2.755725540441763e-06, 2.762008649144138e-07, 2.5105215165633446e-08,
]  # fmt: skip
SMALLEST_NORMAL = 2.0**-1022
_STIRLING_COEFFICIENTS = [1 / 12, -1 / 360, 1 / 1260, -1 / 1680, 1 / 1188, -691 / 360360, 1 / 156]
_STIRLING_MIN_ARGUMENT = 10.0

_INSTRUCTIONS = {"add": "fadd", "subtract": "fsub", "multiply": "fmul", "divide": "fdiv"}
_COMPARISONS = {"less": "<", "less_equal": "<=", "equal": "=="}
_INTRINSICS = {"absolute": "fabs", "sqrt": "sqrt", "floor": "floor"}
_LIBRARY_NAMES = {"arctan": "atan", "gammaln": "lgamma", "power": "pow"}


class Lanes:
    """Emits operations on vectors of `width` doubles, or on scalars if `width` is 1."""

    def __init__(self, builder: Any, width: int) -> None:
        self.builder, self.width = builder, width
        self.float_type = DOUBLE if width == 1 else ir.VectorType(DOUBLE, width)
        self.integer_type = INT64 if width == 1 else ir.VectorType(INT64, width)

    def make_float(self, value: float) -> Any:
        return self._make_constant(self.float_type, DOUBLE(float(value)))

    def make_integer(self, value: int) -> Any:
        return self._make_constant(self.integer_type, INT64(value))

    def _make_constant(self, value_type: Any, scalar: Any) -> Any:
        if self.width == 1:
            return scalar
        # llvmlite has no `splat` constant, and would build and print one constant for each lane.
        constant = ir.FormattedConstant(scalar.type, f"splat ({scalar})")
        constant.type = value_type
        return constant

    def broadcast(self, value: Any) -> Any:
        """Copy a scalar into every lane. A vector is returned unchanged."""
        if value.type == self.float_type:
            return value
        undefined = ir.Constant(self.float_type, ir.Undefined)
        first_lane = self.builder.insert_element(undefined, value, INT32(0))
        return self.builder.shuffle_vector(first_lane, undefined, ir.Constant(ir.VectorType(INT32, self.width), None))

    def _get_pointer(self, pointer: Any, offset: Any) -> Any:
        return self.builder.bitcast(self.builder.gep(pointer, [offset]), self.float_type.as_pointer())

    def load(self, pointer: Any, offset: Any) -> Any:
        return self.builder.load(self._get_pointer(pointer, offset), align=8)

    def store(self, value: Any, pointer: Any, offset: Any) -> None:
        self.builder.store(self.broadcast(value), self._get_pointer(pointer, offset), align=8)

    def compare(self, relation: str, value: Any, bound: float) -> Any:
        return self.builder.fcmp_ordered(relation, value, self.make_float(bound))

    def is_nonzero(self, value: Any) -> Any:
        return self.builder.fcmp_unordered("!=", value, self.make_float(0))

    def apply(self, op: str, *operands: Any) -> Any:
        """Emit the primitive operation `op` of `numerics.expressions`. Operands are LLVM values or Python numbers."""
        builder = self.builder
        args = [
            self.make_float(operand) if isinstance(operand, int | float) else self.broadcast(operand)
            for operand in operands
        ]
        if op in _INSTRUCTIONS:
            return getattr(builder, _INSTRUCTIONS[op])(*args, flags=_FAST_MATH_FLAGS)
        if op in _COMPARISONS:
            return builder.select(builder.fcmp_ordered(_COMPARISONS[op], *args), self.make_float(1), self.make_float(0))
        if op in _INTRINSICS:
            suffix = "f64" if self.width == 1 else f"v{self.width}f64"
            return self._call_function(f"llvm.{_INTRINSICS[op]}.{suffix}", args)
        if op == "negative":
            return builder.fneg(args[0], flags=_FAST_MATH_FLAGS)
        if op == "where":
            return builder.select(self.is_nonzero(args[0]), args[1], args[2])
        if op in ("exp", "log") or (op in ("log1p", "gammaln") and self.width > 1):
            return getattr(self, op)(args[0])
        return self._call_per_lane(_LIBRARY_NAMES.get(op, op), args)

    def exp(self, x: Any) -> Any:
        """Emit exp(x) = 2^(k - 1) * 2 exp(r), with |r| <= log(2) / 2. The first factor's exponent bits are k + 1022."""
        builder = self.builder
        x = builder.select(self.compare("<", x, _EXP_UNDERFLOW_THRESHOLD), self.make_float(_EXP_UNDERFLOW_THRESHOLD), x)
        x = builder.select(self.compare(">", x, 710), self.make_float(710), x)
        rounded = self._multiply_add(x, 1 / math.log(2), _ROUNDING_SHIFT + 1022)
        k = self.apply("subtract", rounded, _ROUNDING_SHIFT + 1022)
        r = self._multiply_add(k, -_LOG2_LOW, self._multiply_add(k, -_LOG2_HIGH, x))
        tail = self._evaluate_polynomial(r, _EXP_COEFFICIENTS)
        doubled = self._multiply_add(self._multiply_add(tail, self.apply("multiply", r, r), r), 2, 2)
        scale = builder.shl(builder.bitcast(rounded, self.integer_type), self.make_integer(52))
        return self.apply("multiply", doubled, builder.bitcast(scale, self.float_type))

    def log(self, x: Any) -> Any:
        """Emit log(x) = k log(2) + 2 atanh(s), where x = 2^k (1 + s) / (1 - s) and |s| < 0.172."""
        builder = self.builder
        is_subnormal = self.compare("<", x, SMALLEST_NORMAL)
        scaled = builder.select(is_subnormal, self.apply("multiply", x, 2.0**54), x)
        shifted = builder.add(
            builder.bitcast(scaled, self.integer_type), self.make_integer(_BITS_OF_ONE - _BITS_OF_SQRT_HALF)
        )
        bias = builder.select(is_subnormal, self.make_float(1023 + 54), self.make_float(1023))
        k = self.apply("subtract", self.to_float(builder.lshr(shifted, self.make_integer(52))), bias)
        mantissa = builder.add(
            builder.and_(shifted, self.make_integer(_MANTISSA_MASK)), self.make_integer(_BITS_OF_SQRT_HALF)
        )
        f = self.apply("subtract", builder.bitcast(mantissa, self.float_type), 1)
        s = self.apply("divide", f, self.apply("add", f, 2))
        square = self.apply("multiply", s, s)
        series = self._evaluate_polynomial(square, [2 / n for n in range(3, 23, 2)])
        # 2s = f - sf, which keeps the leading term exact.
        log_mantissa = self._multiply_add(s, self.apply("subtract", self.apply("multiply", series, square), f), f)
        result = self._multiply_add(k, _LOG2_HIGH, self._multiply_add(k, _LOG2_LOW, log_mantissa))
        result = builder.select(self.compare("<", x, math.inf), result, x)
        special = builder.select(self.compare("==", x, 0), self.make_float(-math.inf), self.make_float(math.nan))
        return builder.select(self.compare(">", x, 0), result, special)

    def log1p(self, x: Any) -> Any:
        """Emit log(1 + x), with a first-order correction for the rounding error of the sum."""
        one_plus_x = self.apply("add", x, 1)
        correction = self.apply("divide", self.apply("subtract", x, self.apply("subtract", one_plus_x, 1)), one_plus_x)
        correction = self.builder.select(
            self.compare("<", self.apply("absolute", correction), 1), correction, self.make_float(0)
        )
        return self.apply("add", self.log(one_plus_x), correction)

    def gammaln(self, x: Any) -> Any:
        """Emit Stirling's series, with a call to the C library's `lgamma` for lanes outside its accurate range."""
        builder = self.builder
        inverse = self.apply("divide", 1, x)
        series = self._evaluate_polynomial(self.apply("multiply", inverse, inverse), _STIRLING_COEFFICIENTS)
        correction = self._multiply_add(series, inverse, (math.log(2 * math.pi) - 1) / 2)
        stirling_value = self._multiply_add(
            self.apply("subtract", x, 0.5), self.apply("subtract", self.log(x), 1), correction
        )
        is_in_range = builder.and_(self.compare(">=", x, _STIRLING_MIN_ARGUMENT), self.compare("<", x, math.inf))
        result = cgutils.alloca_once_value(builder, stirling_value)
        mask = builder.bitcast(is_in_range, ir.IntType(self.width))
        with builder.if_then(builder.icmp_signed("!=", mask, mask.type(-1))):
            builder.store(builder.select(is_in_range, stirling_value, self._call_per_lane("lgamma", [x])), result)
        return builder.load(result)

    def split_float(self, value: Any) -> tuple[Any, Any]:
        """Return the mantissa, in [1, 2), and the biased exponent (plus 1023) of a positive normal number."""
        builder = self.builder
        bits = builder.bitcast(value, self.integer_type)
        mantissa = builder.or_(builder.and_(bits, self.make_integer(_MANTISSA_MASK)), self.make_integer(_BITS_OF_ONE))
        return builder.bitcast(mantissa, self.float_type), builder.lshr(bits, self.make_integer(52))

    def to_float(self, integer: Any) -> Any:
        """Convert an integer in [0, 2^52) to a double. AVX2 has no instruction for this."""
        bits = self.builder.or_(integer, self.make_integer((1023 + 52) << 52))
        return self.apply("subtract", self.builder.bitcast(bits, self.float_type), 2.0**52)

    def _multiply_add(self, a: Any, b: Any, c: Any) -> Any:
        return self.apply("add", self.apply("multiply", a, b), c)

    def _evaluate_polynomial(self, x: Any, coefficients: list[Any]) -> Any:
        """Emit a polynomial with `coefficients` in increasing degree.

        Horner's method runs separately on the even and the odd terms, which halves the dependency chain.
        """
        square = self.apply("multiply", x, x)
        even, odd = (
            functools.reduce(
                lambda total, coefficient: self._multiply_add(total, square, coefficient), coefficients[parity::2][::-1]
            )
            for parity in (0, 1)
        )
        return self._multiply_add(odd, x, even)

    def _call_function(self, name: str, args: list[Any]) -> Any:
        signature = ir.FunctionType(args[0].type, [arg.type for arg in args])
        return self.builder.call(cgutils.get_or_insert_function(self.builder.module, signature, name), args)

    def _call_per_lane(self, name: str, args: list[Any]) -> Any:
        if self.width == 1:
            return self._call_function(name, args)
        result = ir.Constant(self.float_type, ir.Undefined)
        for lane in map(INT32, range(self.width)):
            value = self._call_function(name, [self.builder.extract_element(arg, lane) for arg in args])
            result = self.builder.insert_element(result, value, lane)
        return result
