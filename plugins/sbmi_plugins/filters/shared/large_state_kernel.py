"""The compiled kernel of `large_state.LoopedScan`: a sparse Kalman prediction and a rank-one update.

It processes `BUNDLE` points at once: each row of a workspace array holds one value per SIMD lane.
`sparsity.SparsityPattern` defines the index arrays and the layout of the moments, and `large_state.SignalUpdate` the
inputs and outputs of the traced update.
"""

from typing import Any

import numpy as np

from sbmi_framework.numerics import Array
from sbmi_framework.numerics.bundles import BUNDLE, lean_jit, load, load_columns, store, store_columns
from sbmi_framework.numerics.jit import call_block

# The outputs of the update that precede its terms: the mean's gain, the covariance's gain and the jump.
_GAIN_COUNT = 3


@lean_jit
def run_looped_scan(
    computed: Any,
    copied: Any,
    offsets: Any,
    pairs: Any,
    additions: Any,
    dense_loadings: Any,
    moment_indices: Any,
    slots: Any,
    entry_indices: Any,
    transfers: Any,
    jump_component: int,
    auxiliary_count: int,
    static_count: int,
    first_term: int,
    coefficients: Array,
    values: Array,
    products: Array,
    outputs: Array,
    parameters: Array,
    state: Array,
    next_state: Array,
    totals: Array,
    static_address: int,
    static_constants: Array,
    update_address: int,
    update_rows: Array,
    update_constants: Array,
    varying_address: int,
    varying_rows: Array,
    varying_constants: Array,
) -> None:
    """Filter all rows, one bundle of points at a time. Fill `totals` and, unless it is empty, `next_state`.

    The arguments from `coefficients` to `outputs` are zeroed workspace. `values` starts with the inputs of the update.
    `transfers` holds the state rows in use, and their indices in `values` before the first row and after the last.
    `slots[t]` holds the slots before row t. `products` holds, for each linear combination, its covariance with every
    slot and then its mean, and ends with a spare row.
    """
    size, width, point_count = slots.shape[1] - 1, len(moment_indices), state.shape[1]
    signal, entry_count = len(computed), entry_indices.shape[1]
    cross_offset, spare_offset = signal * width, len(products) - width
    zero = load(products, spare_offset + size)
    for start in range(0, point_count, BUNDLE):
        # The last bundle overlaps the previous one.
        first = start if start + BUNDLE < point_count else point_count - BUNDLE
        for i in range(len(parameters)):
            store(coefficients, i, load_columns(parameters, i, first))
        call_block(static_address, coefficients, values, coefficients, 0, update_rows, static_constants)
        # The padding must not keep a NaN from the previous bundle.
        for i in range(moment_indices[width - 2, 0], moment_indices[width - 1, width - 1] + 1):
            store(values, i, zero)
        for i in range(transfers.shape[1]):
            store(values, transfers[1, i], load_columns(state, transfers[0, i], first))
        for t in range(len(update_rows)):
            if varying_address:
                varying = coefficients[static_count:]
                call_block(
                    varying_address, coefficients, values, varying, 0, varying_rows[t : t + 1], varying_constants
                )

            # The transition's combinations read the slots before the row, and the signals those after it.
            old_slots, new_slots = slots[t], slots[t + 1]
            for combination in range(len(offsets) - 1):
                if combination == signal:
                    _predict_moments(
                        computed,
                        copied,
                        offsets,
                        pairs,
                        moment_indices,
                        old_slots,
                        new_slots,
                        coefficients,
                        values,
                        products,
                    )
                    for k in range(len(additions)):
                        index = moment_indices[new_slots[additions[k, 0]], new_slots[additions[k, 1]]]
                        store(values, index, load(values, index) + load(coefficients, additions[k, 2]))
                if combination == signal and len(dense_loadings):
                    for i in range(size):
                        store(products, spare_offset + new_slots[i], load(coefficients, dense_loadings[i]))
                    _multiply_symmetric(values, moment_indices[0, 0], products, spare_offset, cross_offset, width)
                else:
                    row_slots = old_slots if combination < signal else new_slots
                    _compute_product(
                        combination, offsets, pairs, moment_indices, row_slots, coefficients, values, products
                    )

            # The inputs of the update: the signal's moments come first, and those of a secondary signal last.
            for combination in range(signal, len(offsets) - 1):
                covariance = zero
                for pair in range(offsets[combination], offsets[combination + 1]):
                    for k in range(0, 4, 2):
                        cross_covariance = load(products, cross_offset + new_slots[pairs[pair, k]])
                        covariance = covariance + load(coefficients, pairs[pair, k + 1]) * cross_covariance
                index = (combination - signal) * (2 + auxiliary_count + entry_count)
                store(values, index, load(products, combination * width + size))
                store(values, index + 1, covariance)
            for k in range(entry_count):
                store(values, 2 + auxiliary_count + k, load(values, entry_indices[t, k]))
            call_block(update_address, coefficients, values, outputs, 0, update_rows[t : t + 1], update_constants)

            slot, jump = new_slots[jump_component], load(outputs, 2)
            store(products, cross_offset + slot, load(products, cross_offset + slot) + jump)
            store(values, moment_indices[slot, slot], load(values, moment_indices[slot, slot]) + jump)
            for j in range(size, width):
                store(products, cross_offset + j, zero)
            _update_moments(values, moment_indices[0, 0], products, cross_offset, outputs, size)
            for k in range(auxiliary_count):
                store(values, 2 + k, load(outputs, len(outputs) - entry_count - auxiliary_count + k))
            for k in range(entry_count):
                store(values, entry_indices[t, k], load(outputs, len(outputs) - entry_count + k))
            for k in range(len(totals)):
                term = load(outputs, _GAIN_COUNT + first_term + k)
                if t < totals.shape[1]:
                    store_columns(totals[k], t, first, term)
                else:
                    store_columns(totals[k], 0, first, load_columns(totals[k], 0, first) + term)
        for i in range(transfers.shape[1] if len(next_state) else 0):
            store_columns(next_state, transfers[0, i], first, load(values, transfers[2, i]))


@lean_jit
def _compute_product(
    combination: int,
    offsets: Any,
    pairs: Any,
    moment_indices: Any,
    slots: Any,
    coefficients: Array,
    values: Array,
    products: Array,
) -> None:
    """Store in `products` the covariance of a sparse linear combination with every slot, and then its mean."""
    product_offset = combination * len(moment_indices)
    for pair in range(offsets[combination], offsets[combination + 1]):
        first_indices, second_indices = moment_indices[slots[pairs[pair, 0]]], moment_indices[slots[pairs[pair, 2]]]
        a, b = load(coefficients, pairs[pair, 1]), load(coefficients, pairs[pair, 3])
        is_first_pair = pair == offsets[combination]
        for j in range(len(slots)):
            value = a * load(values, first_indices[j]) + b * load(values, second_indices[j])
            store(products, product_offset + j, value if is_first_pair else value + load(products, product_offset + j))


@lean_jit
def _multiply_symmetric(values: Array, index: int, vectors: Array, source: int, target: int, width: int) -> None:
    """Multiply the matrix at `index` of `values` by the vector at `source` of `vectors`, and store it at `target`."""
    for i in range(0, width, 2):
        a, b = load(vectors, source + i), load(vectors, source + i + 1)
        off_diagonal = load(values, index + 2 * i + 1)
        first_sum = a * load(values, index + 2 * i) + b * off_diagonal
        second_sum = a * off_diagonal + b * load(values, index + 2 * i + 3)
        for j in range(i):
            first, second, factor = load(values, index), load(values, index + 1), load(vectors, source + j)
            first_sum = first_sum + first * factor
            second_sum = second_sum + second * factor
            store(vectors, target + j, load(vectors, target + j) + first * a + second * b)
            index += 2
        store(vectors, target + i, first_sum)
        store(vectors, target + i + 1, second_sum)
        index += 4


@lean_jit
def _predict_moments(
    computed: Any,
    copied: Any,
    offsets: Any,
    pairs: Any,
    moment_indices: Any,
    old_slots: Any,
    new_slots: Any,
    coefficients: Array,
    values: Array,
    products: Array,
) -> None:
    """Store F m and F P F' in `values`, given the rows of F P and F m in `products`."""
    width = len(moment_indices)
    for row in range(len(computed)):
        indices = moment_indices[new_slots[computed[row]]]
        for component in copied:
            store(values, indices[new_slots[component]], load(products, row * width + new_slots[component]))
        for pair in range(offsets[row], offsets[row + 1]):
            first_offset, second_offset = np.int64(old_slots[pairs[pair, 0]]), np.int64(old_slots[pairs[pair, 2]])
            a, b = load(coefficients, pairs[pair, 1]), load(coefficients, pairs[pair, 3])
            is_first_pair = pair == offsets[row]
            for component in computed[: row + 1]:
                index = indices[new_slots[component]]
                value = a * load(products, first_offset) + b * load(products, second_offset)
                store(values, index, value if is_first_pair else value + load(values, index))
                first_offset += width
                second_offset += width


@lean_jit
def _update_moments(values: Array, index: int, products: Array, cross_offset: int, gains: Array, size: int) -> None:
    """Apply the signal's update to the moments at `index` of `values`. Row `size` of that matrix is the mean."""
    for i in range(0, size + 1, 2):
        a = load(gains, 0) if i == size else load(gains, 1) * load(products, cross_offset + i)
        b = load(gains, 0) if i + 1 == size else load(gains, 1) * load(products, cross_offset + i + 1)
        for j in range(i + 2):
            cross_covariance = load(products, cross_offset + j)
            store(values, index, load(values, index) + a * cross_covariance)
            store(values, index + 1, load(values, index + 1) + b * cross_covariance)
            index += 2
