"""Slow, obvious answers to test against. Nothing here comes from the package."""

import json
import math
from pathlib import Path

import numpy as np
from scipy.special import gamma, kv

REFERENCE = json.loads((Path(__file__).parent / "data" / "gpgp.json").read_text())
"""Computed with GpGp 0.5.1, GPvecchia and the scaledVecchia code of the paper's authors."""


def squares(a, b):
    return ((a[:, None] - b[None]) ** 2).sum(axis=2)


def matern(nu, r):
    if math.isinf(nu):
        return np.exp(-(r**2) / 2)
    safe = np.where(r > 0, r, 1.0)
    return np.where(r > 0, 2 ** (1 - nu) / gamma(nu) * safe**nu * kv(nu, safe), 1.0)


def maximin(points, after=None):
    apart = squares(points, points)
    if after is None:
        first = np.argmin(((points - points.mean(axis=0)) ** 2).sum(axis=1))
        gaps = np.where(np.arange(len(points)) == first, np.inf, 1e300)
    else:
        gaps = squares(points, after).min(axis=1)
    order = []
    for _ in points:
        order.append(int(np.argmax(gaps)))
        gaps = np.minimum(gaps, apart[order[-1]])
        gaps[order[-1]] = -1
    return order


def earlier_neighbors(points, m):
    near = np.full((len(points), m), -1)
    for i, row in enumerate(squares(points, points)):
        near[i, : min(i, m)] = np.argsort(row[:i], kind="stable")[:m]
    return near


class DenseGP:
    """The exact process, with the trend's coefficients by generalised least squares."""

    def __init__(self, X, y, *, nu, ranges, variance, nugget, basis=None, noise=0.0):
        self.X, self.nu, self.ranges = X, nu, np.asarray(ranges)
        self.variance, self.nugget = variance, nugget
        self.basis = basis or (lambda x: np.ones((len(x), 1)))
        self.K = self.covariance(X, X) + np.diag(np.zeros(len(X)) + variance * nugget + noise)
        F = self.basis(X)
        self.beta = np.linalg.solve(
            F.T @ np.linalg.solve(self.K, F), F.T @ np.linalg.solve(self.K, y)
        )
        self.dual = np.linalg.solve(self.K, y - F @ self.beta)
        fit = (y - F @ self.beta) @ self.dual
        self.log_likelihood = -(np.linalg.slogdet(2 * np.pi * self.K)[1] + fit) / 2

    def covariance(self, a, b):
        return self.variance * matern(self.nu, np.sqrt(squares(a / self.ranges, b / self.ranges)))

    def predict(self, T, noise=True):
        k = self.covariance(T, self.X)
        covariance = self.covariance(T, T) - k @ np.linalg.solve(self.K, k.T)
        covariance += noise * self.variance * self.nugget * np.eye(len(T))
        return self.basis(T) @ self.beta + k @ self.dual, covariance


def smooth(X):
    """A plain test function of two or more inputs."""
    return np.sin(3 * X[:, 0]) + X[:, 1] ** 2 + 0.3 * np.cos(2 * X.sum(axis=1))


def rmse(a, b):
    return float(np.sqrt(np.mean((a - b) ** 2)))
