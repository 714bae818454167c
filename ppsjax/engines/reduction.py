"""LLL reduction, on the host. The rows stay exact integers; floats only steer the choices."""

import numpy as np


def lll(rows: np.ndarray, delta: float = 0.99) -> np.ndarray:
    """An LLL-reduced basis of the lattice spanned by the integer `rows`.

    Each row is orthogonalised when it is first reached, against rows that are already reduced,
    so the conditioning of the given basis does not matter.
    """
    basis = np.array(rows, np.int64)
    count = len(basis)
    mu, norms = np.eye(count), np.zeros(count)
    k, reached = 0, 0
    while k < count:
        if k == reached:
            reached += 1
            factor = np.linalg.qr(basis[:reached].T.astype(float), mode="r")
            mu[:reached, :reached] = (factor / np.diag(factor)[:, None]).T
            norms[:reached] = np.diag(factor) ** 2
        if k == 0:
            k = 1
            continue
        _size_reduce(basis, mu, k)
        link = mu[k, k - 1]
        swapped = norms[k] + link**2 * norms[k - 1]
        if swapped >= delta * norms[k - 1]:
            k += 1
            continue
        basis[[k - 1, k]] = basis[[k, k - 1]]
        mu[[k - 1, k], : k - 1] = mu[[k, k - 1], : k - 1]
        mu[k, k - 1] = link * norms[k - 1] / swapped
        norms[k - 1], norms[k] = swapped, norms[k - 1] * norms[k] / swapped
        later = mu[k + 1 : reached]
        old = later[:, k].copy()
        later[:, k] = later[:, k - 1] - link * old
        later[:, k - 1] = old + mu[k, k - 1] * later[:, k]
        k -= 1
    return basis


def _size_reduce(basis: np.ndarray, mu: np.ndarray, k: int) -> None:
    end = k
    while len(large := np.flatnonzero(np.abs(mu[k, :end]) > 0.501)):
        end = int(large[-1])
        multiple = round(mu[k, end])
        basis[k] -= multiple * basis[end]
        mu[k, : end + 1] -= multiple * mu[end, : end + 1]
