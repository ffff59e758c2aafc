"""The papers' formulas, transcribed for clarity alone. Each improves W for a fixed H."""

import numpy as np
from scipy.optimize import nnls


def objective(V, W, H):
    return np.linalg.norm(V - W @ H) ** 2 / 2


def gradients(V, W, H):
    return (W @ H - V) @ H.T, W.T @ (W @ H - V)


def projected(X, gradient):
    return np.where(X > 0, gradient, np.minimum(gradient, 0))


def alternate(step, V, W, H, iterations):
    for _ in range(iterations):
        W = step(V, W, H)
        H = step(V.T, H.T, W.T).T
    return W, H


def mu(V, W, H):
    return np.maximum(1e-16, W * (V @ H.T) / (W @ H @ H.T))


def hals(V, W, H):
    W, A, B = W.copy(), V @ H.T, H @ H.T
    for k in range(len(H)):
        others = sum(W[:, p] * B[p, k] for p in range(len(H)) if p != k)
        W[:, k] = np.maximum(0, (A[:, k] - others) / B[k, k])
    return W


def accelerated(step, alpha, eps):
    """Gillis and Glineur, Algorithm 3."""

    def repeated(V, W, H):
        (n, r), m = W.shape, H.shape[1]
        rho, first = 1 + (np.count_nonzero(V) + m * r) / (n * r + n), None
        for _ in range(int(1 + alpha * rho) if np.isfinite(alpha) else 10_000):
            W, before = step(V, W, H), W
            first = np.linalg.norm(W - before) if first is None else first
            if np.linalg.norm(W - before) <= eps * first:
                break
        return W

    return repeated


def additive(V, W, H):
    """Tran, section IV.B, on the residual."""
    W, D = W.copy(), W @ H - V
    for j in range(len(H)):
        p = H[j] @ H[j]
        for i in range(len(W)):
            q = D[i] @ H[j]
            alpha = 0 if q == 0 else max(-q / p, -W[i, j])
            W[i, j] += alpha
            D[i] += alpha * H[j]
    return W


def gz(V, W, H):
    W, A = W.copy(), H.T
    for b, x in zip(V, W, strict=True):
        q = A.T @ (b - A @ x)
        p = x / (A.T @ A @ x) * q
        furthest = min((-x[p < 0] / p[p < 0]), default=np.inf)
        x += min(p @ q / (p @ A.T @ A @ p), 0.99 * furthest) * p
    return W


def exact(V, W, H):
    return np.array([nnls(H.T, row)[0] for row in V])


def search(f, x, gradient, size, sigma=0.01, beta=0.1):
    """One step of Lin's Algorithm 4, with condition (12) on the objective itself."""

    def point(size):
        return np.maximum(x - size * gradient, 0)

    def passes(size):
        return f(point(size)) - f(x) <= sigma * np.vdot(gradient, point(size) - x)

    if passes(size):
        while passes(size / beta) and not np.array_equal(point(size / beta), point(size)):
            size /= beta
    else:
        while not passes(size):
            size *= beta
    return point(size), size


def projected_gradients(V, W, H, tolerance, most=1000):
    """Lin's subproblem. Also says whether it took a step."""
    size = 1.0
    for steps in range(most):
        gradient = gradients(V, W, H)[0]
        if np.linalg.norm(projected(W, gradient)) <= tolerance:
            return W, steps > 0
        W, size = search(lambda X: objective(V, X, H), W, gradient, size)
    return W, True


def anls_by_projected_gradients(V, W, H, iterations):
    """Lin, section 5, with the tolerances of (21)."""
    on_w = on_h = 1e-3 * np.sqrt(sum(np.sum(g**2) for g in gradients(V, W, H)))
    for _ in range(iterations):
        W, moved = projected_gradients(V, W, H, on_w)
        on_w /= 1 if moved else 10
        H, moved = projected_gradients(V.T, H.T, W.T, on_h)
        H, on_h = H.T, on_h / (1 if moved else 10)
    return W, H


def direct_projected_gradients(V, W, H, iterations):
    """Lin, section 4.2: H is solved for once, and then both factors move together."""
    n, size = len(W), 1.0
    x = np.vstack([W, exact(V.T, H.T, W.T)])
    for _ in range(iterations):
        on_w, on_h = gradients(V, x[:n], x[n:].T)
        x, size = search(lambda x: objective(V, x[:n], x[n:].T), x, np.vstack([on_w, on_h.T]), size)
    return x[:n], x[n:].T
