"""The rows' quadratic forms in one component or in many, in NumPy or JAX."""

from msal_numpyro.model.parameters import Components
from msal_numpyro.numerics.component_density import NUMPY, Array, QuadraticForms, functions_for


def quadratic_forms(components: Components, x: Array, white_x: Array = None) -> QuadraticForms:
    """Return the forms of rows x, (p, rows), in components with any leading axes.

    `delta` and `tilt` have the shape (..., rows), and the other two (..., 1). Components that share
    a sigma can save most of the work by sharing `white_x`, which is `whitener @ x`.
    """
    # JAX is used if either the rows or the components are its arrays.
    functions = functions_for(components.mu if functions_for(x) is NUMPY else x)
    whitener = components.whitener
    white_alpha = (whitener * components.alpha[..., None, :]).sum(-1)
    if white_x is None:
        white_rows = functions.matmul(whitener, x - components.mu[..., None])
    else:
        white_rows = white_x - whitener @ components.mu[..., None]

    def dot_with_rows(other: Array) -> Array:
        # XLA fuses a sum of products into one loop, where NumPy would store the products.
        if functions is NUMPY:
            return functions.xp.einsum("...jn,...jn->...n", white_rows, other)
        return (white_rows * other).sum(-2)

    return QuadraticForms(
        delta=functions.stored(dot_with_rows(white_rows)),
        tilt=dot_with_rows(white_alpha[..., None]),
        skewness=functions.stored((white_alpha * white_alpha).sum(-1, keepdims=True)),
        log_root_det=-functions.xp.log(components.root_diagonal).sum(-1, keepdims=True),
    )
