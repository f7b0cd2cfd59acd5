"""Larger, structured batches, posed as their fields pose them. See `workloads` for the form."""

import numpy as np

Arrays = dict[str, np.ndarray]


def portfolio(rng: np.random.Generator, count: int, n: int = 50) -> Arrays:
    """Long-only weights under a cap. Each problem estimates its own covariance; few assets stay."""
    exposures = rng.normal(0, 0.4, (3, n)) + np.array([[1.0], [0.0], [0.0]])
    returns = 0.01 * rng.normal(size=(count, 120, 3)) @ exposures
    returns += rng.uniform(0.005, 0.02, n) * rng.normal(size=returns.shape)
    P = returns.swapaxes(1, 2) @ returns / 120
    budget = dict(A=np.ones((1, n)), b=np.ones(1), lb=np.zeros(n), ub=np.full(n, 0.25))
    return dict(P=P, q=-0.05 * returns.mean(1)) | budget


def deconvolution(rng: np.random.Generator, count: int, n: int = 48) -> Arrays:
    """A few non-negative peaks from a blurred trace, lightly damped. Only q varies."""
    blur = np.exp(-(((np.linspace(0, n, 96)[:, None] - np.arange(n)) / 4) ** 2))
    peaks = rng.exponential(size=(count, n)) * (rng.random((count, n)) < 0.08)
    traces = peaks @ blur.T + rng.normal(0, 0.02, (count, 96))
    return dict(P=blur.T @ blur + 1e-3 * np.eye(n), q=-traces @ blur, lb=np.zeros(n))


def novelty(rng: np.random.Generator, count: int, n: int = 40) -> Arrays:
    """Duals of one-class support-vector machines, each on its own points."""
    points = rng.normal(size=(count, n, 4))
    P = np.exp(-((points[:, :, None] - points[:, None]) ** 2).sum(-1) / 8)
    limits = dict(A=np.ones((1, n)), b=np.ones(1), lb=np.zeros(n), ub=np.full(n, 5 / n))
    return dict(P=P, q=np.zeros((count, n))) | limits


def density(rng: np.random.Generator, count: int, harmonics: int = 15) -> Arrays:
    """The Fourier series nearest a noisy, peaked one that is non-negative at 240 angles."""
    orders, angles = np.arange(1, harmonics + 1), np.linspace(0, 2 * np.pi, 240, endpoint=False)

    def basis(at: np.ndarray) -> np.ndarray:
        turns = at[..., None] * orders
        return np.concatenate([np.full((*at.shape, 1), 0.5**0.5), np.cos(turns), np.sin(turns)], -1)

    blur = np.r_[1.0, np.tile(np.exp(-orders / 8), 2)]
    seen = blur * basis(rng.uniform(0, 2 * np.pi, (count, 3))).mean(1)
    seen += rng.normal(0, 0.05, seen.shape)
    return dict(P=np.diag(blur**2), q=-blur * seen, G=-basis(angles), h=np.zeros(len(angles)))


def whole_body(rng: np.random.Generator, count: int, n: int = 30) -> Arrays:
    """Inverse kinematics whose G stacks joint limits, as rows of +I and -I, on four of its own."""
    tasks = rng.normal(size=(count, 24, n)) * (rng.random((24, n)) < 0.5)
    joints = np.broadcast_to(np.vstack([np.eye(n), -np.eye(n)]), (count, 2 * n, n))
    G = np.hstack([joints, rng.normal(size=(count, 4, n))])
    P, wanted = tasks.swapaxes(1, 2) @ tasks + 0.05 * np.eye(n), rng.normal(0, 0.05, (count, 1, 24))
    return dict(P=P, q=-(wanted @ tasks)[:, 0], G=G, h=rng.uniform(0.01, 0.06, G.shape[:2]))


def grasp(rng: np.random.Generator, count: int, contacts: int = 16) -> Arrays:
    """Forces within friction pyramids that come nearest to a wrench. Each row has two entries."""
    frames = np.linalg.qr(rng.normal(size=(count, contacts, 3, 3)))[0]
    arms = -0.1 * frames[..., 2] + rng.normal(0, 0.02, (count, contacts, 3))
    wrenches = np.concatenate([frames, 10 * np.cross(arms[..., None], frames, axis=2)], 2)
    W = wrenches.transpose(0, 2, 1, 3).reshape(count, 6, 3 * contacts)
    sides = np.c_[np.vstack([np.eye(2), -np.eye(2)]), np.full(4, -0.6)]
    G, wanted = np.kron(np.eye(contacts), sides), rng.normal(size=(count, 1, 6))
    P = W.swapaxes(1, 2) @ W + 1e-2 * np.eye(3 * contacts)
    return dict(P=P, q=-(wanted @ W)[:, 0], G=G, h=np.zeros(len(G)))


def transport(rng: np.random.Generator, count: int, k: int = 7) -> Arrays:
    """Quadratically regularised optimal transport: a diagonal P, and dependent equalities."""
    A = np.vstack([np.repeat(np.eye(k), k, axis=1), np.tile(np.eye(k), k)])
    b = rng.dirichlet(np.full(k, 5.0), (count, 2)).reshape(count, 2 * k)
    return dict(P=20 * np.eye(k * k), q=rng.random((count, k * k)), A=A, b=b, lb=np.zeros(k * k))


def reservoir(rng: np.random.Generator, count: int, n: int = 36) -> Arrays:
    """An LP: when to release stored water at a scenario's prices, under ramp limits."""
    G = np.vstack([np.tri(n), np.diff(np.eye(n), axis=0)])
    inflow, ramp = rng.uniform(0.2, 0.6, (count, n)).cumsum(1), np.full((count, n - 1), 0.4)
    limits = dict(G=G, h=np.hstack([inflow + 1, ramp]), h_lower=np.hstack([inflow - 3, -ramp]))
    prices = 1 + 0.5 * np.sin(np.arange(n) / 3) + rng.normal(0, 0.2, (count, n))
    return dict(P=np.zeros((n, n)), q=-prices, lb=np.zeros(n), ub=np.ones(n)) | limits
