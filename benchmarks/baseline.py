"""The paper's algorithm as it is usually written: NumPy, one drop at a time, with Z formed.

It is what the benchmarks measure against, and shares no solver code with the package.
"""

from collections.abc import Callable, Iterator
from itertools import islice
from typing import NamedTuple

import numpy as np

from fimtorch import Problem

Array = np.ndarray
EPSILON, LIMIT = 1e-4, 500


class Drop(NamedTuple):
    """The fields of `fimtorch.model.links.Links` at unit power and noise, for one drop."""

    direct: Array
    outgoing: Array
    out_rate: Array
    incoming: Array
    in_rate: Array
    array: Array
    weights: Array
    theta0: Array
    d_max: float


def drops_of(problem: Problem) -> list[Drop]:
    links = problem.unit_links()
    arrays = [
        *(getattr(links, name) for name in Drop._fields[:6]),
        problem.weights.flatten(1),
        problem.theta0,
    ]
    return [Drop(*(x[i].numpy() for x in arrays), problem.channel.d_max) for i in range(len(problem))]


def hops(drop: Drop, d: Array) -> Iterator[tuple[Array, Array]]:
    """hr [U, N] and G [L, N, M], then each of their derivatives in d in turn."""
    leaving, arriving = 1j * drop.out_rate[..., None], 1j * drop.in_rate[..., None]
    outgoing, incoming = drop.outgoing * np.exp(leaving * d), drop.incoming * np.exp(arriving * d)
    while True:
        yield outgoing.sum(1), incoming.mT @ drop.array
        outgoing, incoming = leaving * outgoing, arriving * incoming


def per_stream(x: Array, W: Array) -> Array:
    """From [L, rows, M] to [rows, streams]."""
    return (x @ W.mT).swapaxes(0, 1).reshape(x.shape[1], -1)


def backtrack(
    cost: Callable, move: Callable, step: float, now: float, derivative: Callable
) -> tuple[Array, float] | None:
    for halvings in range(25):
        size = step / 2**halvings
        point = move(size)
        value = cost(point)
        if value <= now + 1e-4 * derivative(size, point):
            return point, value
    return None


def beams(h: Array, price: Array, gain: Array) -> Array:
    """Equation (25) for one base station, with μ by bisection. `gain` is ω·u·v·h^H of its users."""
    eigenvalues, basis = np.linalg.eigh(h.conj().T @ (price[:, None] * h))
    projected = gain @ basis.conj()
    energy, eigenvalues = np.sum(abs(projected) ** 2, 0), np.maximum(eigenvalues, 1e-12 * eigenvalues[-1])
    bounds = [0.0, np.sqrt(energy.sum())]
    for _ in range(40):
        middle = sum(bounds) / 2
        bounds[int(energy @ (eigenvalues + middle) ** -2 <= 1)] = middle
    return projected / (eigenvalues + bounds[1]) @ basis.T


def phases(Z: Array, nu: Array, theta: Array) -> Array:
    """Algorithm 1."""

    def cost(x: Array) -> float:
        return np.vdot(x, Z @ x + 2 * nu).real

    def project(x: Array) -> Array:
        return 1j * theta * (x * theta.conj()).imag

    value, old, eta = cost(theta), None, 0 * theta
    for _ in range(LIMIT):
        grad = project(2 * (Z @ theta + nu))
        beta = 0 if old is None else max(0, np.vdot(grad, grad - project(old)).real / np.vdot(old, old).real)
        eta = beta * project(eta) - grad
        eta = eta if np.vdot(eta, grad).real < 0 else -grad
        found = eta.any() and backtrack(
            cost,
            lambda size, at=theta, eta=eta: np.sign(at + size * eta),
            1 / abs(eta).max(),
            value,
            lambda size, _, derivative=np.vdot(eta, grad).real: size * derivative,  # noqa: B008
        )
        if not found:
            break
        change, (theta, value), old = value - found[1], found, grad
        if change <= EPSILON * abs(value):
            break
    return theta


def shape(drop: Drop, W: Array, theta: Array, d: Array, price: Array, offset: Array) -> Array:
    """Algorithm 2. With the reflected amplitudes C, the cost is Σ price·|C|² + 2·Re(conj(offset)·C)."""

    def factors(x: Array) -> Iterator[tuple[Array, Array]]:
        return ((hr * theta, per_stream(G, W)) for hr, G in hops(drop, x))

    def cost(x: Array) -> float:
        C = np.matmul(*next(factors(x)))
        return np.vdot(price[:, None] * C + 2 * offset, C).real

    value = cost(d)
    for _ in range(LIMIT):
        (a, b), (da, db), (dda, ddb) = islice(factors(d), 3)
        pull = 2 * (price[:, None] * (a @ b) + offset).conj()
        grad = np.sum(da * (pull @ b.T) + a * (pull @ db.T), 0).real
        bend = np.sum(dda * (pull @ b.T) + 2 * da * (pull @ db.T) + a * (pull @ ddb.T), 0).real
        way = -grad * ((abs(d) < drop.d_max) | (d * grad > 0))
        curvature = bend @ way**2 + 2 * np.sum(price @ abs((da * way) @ b + (a * way) @ db) ** 2)
        found = way.any() and backtrack(
            cost,
            lambda size, at=d, way=way: np.clip(at + size * way, -drop.d_max, drop.d_max),
            way @ way / curvature if curvature > 0 else 0.25 / abs(way).max(),
            value,
            lambda _, point, at=d, grad=grad: grad @ (point - at),
        )
        if not found:
            break
        change, (d, value) = value - found[1], found
        if change <= EPSILON * abs(value):
            break
    return d


def solve(drop: Drop) -> float:
    """Algorithm 3 for the scheme `fim`. Returns the WSR."""
    theta, d, previous, W = drop.theta0, np.zeros(len(drop.theta0)), -np.inf, None
    cells = np.split(np.arange(len(drop.weights)), len(drop.direct))
    for iteration in range(LIMIT + 1):
        hr, G = next(hops(drop, d))
        h = drop.direct + (hr * theta) @ G
        if W is None:
            W = np.array([np.linalg.pinv(h[b, own]).T for b, own in enumerate(cells)])
            W /= np.linalg.norm(W, axis=2, keepdims=True) * np.sqrt(W.shape[1])
        heard = per_stream(h, W)
        u = np.diag(heard) / (1 + np.sum(abs(heard) ** 2, 1))
        v = 1 / (1 - u.conj() * np.diag(heard)).real
        wsr = drop.weights @ np.log2(v)
        if wsr - previous <= EPSILON * wsr or iteration == LIMIT:
            break
        previous, gain = wsr, drop.weights * v * u
        price = (gain * u.conj()).real
        W = np.array([beams(h[b], price, gain[own, None] * h[b, own].conj()) for b, own in enumerate(cells)])
        offset, sent = price[:, None] * per_stream(drop.direct, W) - np.diag(gain), per_stream(G, W)
        Z = (hr.T.conj() * price) @ hr * (sent.conj() @ sent.T)
        theta = phases(Z, np.sum(hr.conj() * (offset @ sent.T.conj()), 0), theta)
        d = shape(drop, W, theta, d, price, offset)
    return float(wsr)
