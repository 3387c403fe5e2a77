"""Dense linear algebra for positive definite matrices, arranged to run fast under XLA.

Textbook GP code factorises A = L L^T and then solves triangular systems. gpx computes inv(L)
instead, so that every later solve is a matrix product, which is what XLA does fastest. Throughout
gpx, inv(L) is called the *root*, because root^T root = inv(A).

Two public functions give this factorisation to a method of your own, and `route` overrides how its
work is divided.
"""

from gpx.linalg.gaussian import gaussian_log_likelihood, inverse_cholesky
from gpx.runtime.routes import route

__all__ = ["gaussian_log_likelihood", "inverse_cholesky", "route"]

# The modules:
#   gaussian: The public functions, and their derivatives.
#   small: The sweep operator, which gives inv(L) and inv(A), for a matrix that fits in cache.
#   tiles: The same for a large matrix, with its solve and its log determinant.
#   products: Matrix products, including triangular and symmetric ones.
#   jitter: Retrying a factorisation that rounding has made fail.
