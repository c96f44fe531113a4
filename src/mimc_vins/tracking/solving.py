"""Normal equations too small to be worth a call to LAPACK."""

from mimc_vins.geometry.small import Array
from mimc_vins.jit import inlined


@inlined
def solve(system: Array, size: int) -> None:
    """Solve in place. The upper triangle holds a positive definite matrix, and column `size` the right-hand side."""
    for k in range(size):
        system[k, k] = 1.0 / system[k, k]
        for i in range(k + 1, size):
            factor = system[k, i] * system[k, k]
            for j in range(i, size + 1):
                system[i, j] -= factor * system[k, j]
    for k in range(size - 1, -1, -1):
        for j in range(k + 1, size):
            system[k, size] -= system[k, j] * system[j, size]
        system[k, size] *= system[k, k]
