"""The matrix recursions of the path sampler, vectorised over a bundle of eight points.

The state, of size n, has the transition matrix F, and the observation depends on it through the signal z' x. Each
observation is replaced by a Gaussian site, and `smooth` runs the Kalman filter and smoother on the sites. The scalar
steps depend on the model; they are compiled in `sites` and called by address.

Let P be the predicted covariance, k the Kalman gain, and r and N the gradient and curvature of the backward pass. The
smoothed signals have the covariance v_j' L_(j-1) ... L_t u_t for t <= j, where u = P z, v = (I - N P) z and
L = F (I - k z') (Durbin and Koopman, section 4.7). `advance` can therefore condition a particle on one row after
another. A particle carries f and S: what its draws have added to the filter's mean, and subtracted from its covariance.

All values are in one `workspace` of shape (slots, 8), with a lane for each point. A vector or a row-major matrix is
addressed by its first slot. The workspace holds `CONSTANTS`, the parameters of the compiled functions, the constant
coefficients, and then the regions of `Layout`.
"""

from typing import Any, NamedTuple

from sbmi_framework.numerics import Array
from sbmi_framework.numerics.bundles import lean_jit, load, store
from sbmi_framework.numerics.jit import call_block

# The first slots of the workspace.
CONSTANTS = (0.0, 1.0, -1.0, 0.5)
_ZERO, _ONE, _MINUS_ONE, _HALF, PARAMETERS = range(5)

# Each row of the data has `SCALAR_COUNT` scalars and then u and v. These are the offsets of the scalars.
# From the compiled `forward`: the site, its log integral against the prediction, and the multiples of u and u u' that
# the update adds to the mean and the covariance.
SITE_CENTRE, SITE_SLOPE, SITE_PRECISION, LOG_INTEGRAL, MEAN_GAIN, COVARIANCE_GAIN = range(6)
# From `smooth`: z' times the predicted mean, z' u, r' u and u' N u.
PREDICTED_MEAN, PREDICTED_VARIANCE, PROJECTED_GRADIENT, PROJECTED_CURVATURE = range(6, 10)
# From the compiled `backward`: the multiples of z and z z' that r and N gain, the multiple of u that gives -k, and the
# coefficients of z and N u in v.
GRADIENT_GAIN, CURVATURE_GAIN, NEGATIVE_GAIN, V_Z_COEFFICIENT, V_NU_COEFFICIENT = range(10, 15)
# Also from `backward`: the smoothed moments of the signal minus the site's centre, and the site's misfit.
SMOOTHED_MEAN, SMOOTHED_VARIANCE, MEAN_SHIFT, PRECISION_CHANGE = range(15, 19)
# From `advance`, for the current particle: f' v, v' S v and its random variate.
MEAN_OFFSET, VARIANCE_REDUCTION, VARIATE = range(19, 22)
# From the compiled `propose`: the multiples of c and c c' that f and S gain, where c = u - S v; the particle's log
# weight increment; and its draw.
F_GAIN, S_GAIN, LOG_WEIGHT, DRAW = range(22, 26)
SCALAR_COUNT = 26


class Layout(NamedTuple):
    """The state size n, and the first slot of each region of the workspace."""

    state_size: int
    coefficients: int
    """The model's coefficients that vary by row, for the current row."""
    loading: int
    """The dense vector z."""
    filtered: int
    """The filter's covariance and then its mean."""
    backward: int
    """The curvature N and then the gradient r."""
    scratch: int
    """A matrix and three vectors."""
    rows: int
    """For each row, its scalars, u and v."""
    log_weights: int
    particles: int
    """For each group of particles, one S and then the f of each particle that shares it."""


class SparseModel(NamedTuple):
    """A matrix in compressed sparse row form: n rows of F, one row z', and n rows of F'."""

    row_offsets: Any
    """Row i has the entries from `row_offsets[i]` up to `row_offsets[i + 1]`, and has at least one."""
    entries: Any
    """(nonzero entries, 2): the column, and the slot that holds the value."""
    additive_terms: Any
    """Likewise for the noise covariance and the intercept: the offset in `Layout.filtered`, and the value's slot."""


BoundFunction = tuple[int, Array, Array]
"""A compiled function's address, extended rows and constants. The address 0 stands for a no-op."""


@lean_jit
def smooth(
    workspace: Array,
    layout: Layout,
    model: SparseModel,
    update_coefficients: BoundFunction,
    forward: BoundFunction,
    backward: BoundFunction,
) -> None:
    """Run the Kalman filter on the sites and the backward pass, which inverts no matrix. Fill the slots of each row.

    On entry the region `layout.filtered` must hold the initial moments, and `layout.backward` zeros.
    """
    offsets, entries, additive_terms = model
    n, row_count, z = layout.state_size, len(forward[1]), layout.loading
    mean, gradient, temp = layout.filtered + n * n, layout.backward + n * n, layout.scratch + n * n
    for t in range(row_count):
        row = layout.rows + t * (SCALAR_COUNT + 2 * n)
        u = row + SCALAR_COUNT
        _call_function(update_coefficients, t, workspace, row, layout.coefficients)
        # Predict.
        _transform_symmetric(workspace, offsets, entries, 0, n, layout.filtered, layout.scratch)
        for i in range(n):
            store(workspace, temp + i, _dot_sparse(workspace, offsets, entries, i, mean))
        _combine_vectors(workspace, n, mean, load(workspace, _ONE), temp, load(workspace, _ZERO), temp)
        for k in range(len(additive_terms)):
            slot = layout.filtered + additive_terms[k, 0]
            store(workspace, slot, load(workspace, slot) + load(workspace, additive_terms[k, 1]))
        # Update.
        for i in range(n):
            store(workspace, u + i, _dot_sparse(workspace, offsets, entries, n, layout.filtered + i * n))
        store(workspace, row + PREDICTED_MEAN, _dot_sparse(workspace, offsets, entries, n, mean))
        store(workspace, row + PREDICTED_VARIANCE, _dot_sparse(workspace, offsets, entries, n, u))
        _call_function(forward, t, workspace, row, row + SITE_CENTRE)
        _combine_vectors(workspace, n, mean, load(workspace, _ONE), mean, load(workspace, row + MEAN_GAIN), u)
        _add_outer_products(
            workspace, n, layout.filtered, u, u, load(workspace, row + COVARIANCE_GAIN) * load(workspace, _HALF)
        )
    for t in range(row_count - 1, -1, -1):
        row = layout.rows + t * (SCALAR_COUNT + 2 * n)
        u = row + SCALAR_COUNT
        _call_function(update_coefficients, t, workspace, row, layout.coefficients)
        for k in range(offsets[n], offsets[n + 1]):
            store(workspace, z + entries[k, 0], load(workspace, entries[k, 1]))
        # N u, and from it v, which is stored after u.
        for i in range(n):
            store(workspace, temp + i, _dot_dense(workspace, n, layout.backward + i * n, u))
        store(workspace, row + PROJECTED_GRADIENT, _dot_dense(workspace, n, gradient, u))
        store(workspace, row + PROJECTED_CURVATURE, _dot_dense(workspace, n, temp, u))
        _call_function(backward, t, workspace, row, row + GRADIENT_GAIN)
        _combine_vectors(
            workspace,
            n,
            u + n,
            load(workspace, row + V_Z_COEFFICIENT),
            z,
            load(workspace, row + V_NU_COEFFICIENT),
            temp,
        )
        # Add this row's site to N and r, and propagate both through F'.
        _combine_vectors(
            workspace,
            n,
            temp,
            load(workspace, row + CURVATURE_GAIN) * load(workspace, _HALF),
            z,
            load(workspace, row + NEGATIVE_GAIN),
            temp,
        )
        _add_outer_products(workspace, n, layout.backward, z, temp, load(workspace, _ONE))
        _transform_symmetric(workspace, offsets, entries, n + 1, n, layout.backward, layout.scratch)
        _combine_vectors(workspace, n, temp, load(workspace, _ONE), gradient, load(workspace, row + GRADIENT_GAIN), z)
        for i in range(n):
            store(workspace, gradient + i, _dot_sparse(workspace, offsets, entries, n + 1 + i, temp))


@lean_jit
def advance(
    workspace: Array,
    layout: Layout,
    model: SparseModel,
    update_coefficients: BoundFunction,
    propose: BoundFunction,
    start: int,
    stop: int,
    group_count: int,
    group_size: int,
    variates: Array,
) -> None:
    """Propagate and weight the particles over the rows from `start` up to `stop`.

    `variates` has a slot for each row and particle, in that order. Each is overwritten with the particle's draw.
    """
    offsets, entries, _ = model
    n, one = layout.state_size, load(workspace, _ONE)
    temp, cross = layout.scratch + n * n, layout.scratch + n * n + n
    for t in range(start, stop):
        row = layout.rows + t * (SCALAR_COUNT + 2 * n)
        u, v, negative_gain = row + SCALAR_COUNT, row + SCALAR_COUNT + n, load(workspace, row + NEGATIVE_GAIN)
        _call_function(update_coefficients, t, workspace, row, layout.coefficients)
        for group in range(group_count):
            s_matrix = layout.particles + group * (n + group_size) * n
            _transform_symmetric(workspace, offsets, entries, 0, n, s_matrix, layout.scratch)
            for i in range(n):
                store(workspace, cross + i, _dot_dense(workspace, n, s_matrix + i * n, v))
            store(workspace, row + VARIANCE_REDUCTION, _dot_dense(workspace, n, cross, v))
            _combine_vectors(workspace, n, cross, one, u, load(workspace, _MINUS_ONE), cross)
            for member in range(group_size):
                f, particle = s_matrix + (n + member) * n, group * group_size + member
                variate_slot = (t - start) * group_count * group_size + particle
                for i in range(n):
                    store(workspace, temp + i, _dot_sparse(workspace, offsets, entries, i, f))
                store(workspace, row + MEAN_OFFSET, _dot_dense(workspace, n, temp, v))
                store(workspace, row + VARIATE, load(variates, variate_slot))
                _call_function(propose, t, workspace, row, row + F_GAIN)
                store(variates, variate_slot, load(workspace, row + DRAW))
                store(
                    workspace,
                    layout.log_weights + particle,
                    load(workspace, layout.log_weights + particle) + load(workspace, row + LOG_WEIGHT),
                )
                _combine_vectors(workspace, n, temp, one, temp, load(workspace, row + F_GAIN), cross)
                _combine_vectors(
                    workspace, n, f, one, temp, negative_gain * _dot_sparse(workspace, offsets, entries, n, temp), u
                )
            _add_outer_products(
                workspace, n, s_matrix, cross, cross, load(workspace, row + S_GAIN) * load(workspace, _HALF)
            )
            # S becomes (I - k z') S (I - k z')', where k is the gain times u.
            for i in range(n):
                store(workspace, cross + i, _dot_sparse(workspace, offsets, entries, n, s_matrix + i * n))
            _combine_vectors(
                workspace,
                n,
                cross,
                one,
                cross,
                negative_gain * load(workspace, _HALF) * _dot_sparse(workspace, offsets, entries, n, cross),
                u,
            )
            _add_outer_products(workspace, n, s_matrix, u, cross, negative_gain)


@lean_jit
def _call_function(function: BoundFunction, t: int, workspace: Array, input_slot: int, output_slot: int) -> None:
    address, rows, constants = function
    if address:
        call_block(
            address,
            workspace[PARAMETERS:],
            workspace[input_slot:],
            workspace[output_slot:],
            0,
            rows[t : t + 1],
            constants,
        )


@lean_jit
def _dot_sparse(workspace: Array, offsets: Any, entries: Any, row: int, vector: int) -> Any:
    """Return the inner product of a row of the `SparseModel` and a vector."""
    total = load(workspace, _ZERO)
    for k in range(offsets[row], offsets[row + 1]):
        total = total + load(workspace, entries[k, 1]) * load(workspace, vector + entries[k, 0])
    return total


@lean_jit
def _dot_dense(workspace: Array, n: int, x: int, y: int) -> Any:
    total = load(workspace, x) * load(workspace, y)
    for i in range(1, n):
        total = total + load(workspace, x + i) * load(workspace, y + i)
    return total


@lean_jit
def _combine_vectors(workspace: Array, n: int, target: int, a: Any, x: int, b: Any, y: int) -> None:
    """Store a x + b y in `target`. `a` and `b` are values; `x`, `y` and `target` are slots."""
    for i in range(n):
        store(workspace, target + i, a * load(workspace, x + i) + b * load(workspace, y + i))


@lean_jit
def _add_outer_products(workspace: Array, n: int, matrix: int, x: int, y: int, factor: Any) -> None:
    """Add `factor` (x y' + y x') to the symmetric `matrix`."""
    for i in range(n):
        a, b = factor * load(workspace, x + i), factor * load(workspace, y + i)
        for j in range(i + 1):
            entry = load(workspace, matrix + i * n + j) + a * load(workspace, y + j) + b * load(workspace, x + j)
            store(workspace, matrix + i * n + j, entry)
            store(workspace, matrix + j * n + i, entry)


@lean_jit
def _transform_symmetric(
    workspace: Array, offsets: Any, entries: Any, first_row: int, n: int, matrix: int, scratch: int
) -> None:
    """Replace the symmetric `matrix` M by A M A', where A is the n rows of the `SparseModel` from `first_row` on."""
    # The first pass stores (A M)' in `scratch`, and the second the lower triangle of A (A M)' in `matrix`.
    for i in range(n):
        _combine_rows(workspace, offsets, entries, first_row + i, matrix, n, n, scratch + i, n)
    for i in range(n):
        _combine_rows(workspace, offsets, entries, first_row + i, scratch, n, i + 1, matrix + i * n, 1)
        for j in range(i):
            store(workspace, matrix + j * n + i, load(workspace, matrix + i * n + j))


@lean_jit
def _combine_rows(
    workspace: Array, offsets: Any, entries: Any, row: int, matrix: int, n: int, length: int, target: int, stride: int
) -> None:
    """Store the first `length` entries of a row of the `SparseModel` times `matrix`, `stride` slots apart."""
    previous, previous_stride = _ZERO, 0
    for k in range(offsets[row], offsets[row + 1]):
        factor, source = load(workspace, entries[k, 1]), matrix + entries[k, 0] * n
        for j in range(length):
            total = load(workspace, previous + j * previous_stride) + factor * load(workspace, source + j)
            store(workspace, target + j * stride, total)
        previous, previous_stride = target, stride
