"""Linear mixed models with exact independent draws, and exact answers by a grid in the hubs."""

from functools import cached_property

import numpy as np
from attrs import frozen
from scipy import optimize, special, stats

import zvframework as zv

PRIOR_SD = 0.4  # of each hub, which is normal with mean 0


@frozen(eq=False)
class MixedModel(zv.Target):
    """y = Zu + σε, with u = A(h)z. The last of the hubs h is log σ, and they come first.

    If the model is `centred`, the other coordinates are u, and otherwise z.
    """

    Z: np.ndarray
    y: np.ndarray
    factor: object  # from hubs of shape (n, hubs) to A, shape (n, effects, effects)
    hubs: int
    centred: bool = False

    @property
    def dim(self):
        return self.hubs + self.Z.shape[1]

    def effects(self, x):
        rest = x[:, self.hubs :]
        return rest if self.centred else np.einsum("nij,nj->ni", self.factor(x), rest)

    def log_density(self, x):
        h, z, u = x[:, : self.hubs], x[:, self.hubs :], self.effects(x)
        height = -(h**2).sum(1) / 2 / PRIOR_SD**2 - len(self.y) * h[:, -1]
        if self.centred:
            z = np.linalg.solve(self.factor(x), u[..., None])[..., 0]
            height = height - np.log(np.einsum("nii->ni", self.factor(x))).sum(1)
        misfit = ((self.y - u @ self.Z.T) ** 2).sum(1) * np.exp(-2 * h[:, -1])
        return height - (z**2).sum(1) / 2 - misfit / 2

    def gradient(self, x):
        steps = 1e-30j * np.eye(self.hubs, self.dim)  # the complex step is exact to rounding
        of_hubs = np.array([self.log_density(x + step).imag / 1e-30 for step in steps]).T
        A, rest = self.factor(x), x[:, self.hubs :, None]
        pull = (self.y - self.effects(x) @ self.Z.T) @ self.Z * np.exp(-2 * x[:, [self.hubs - 1]])
        if self.centred:
            return np.hstack([of_hubs, pull - np.linalg.solve(A @ A.mT, rest)[..., 0]])
        return np.hstack([of_hubs, (A.mT @ pull[..., None] - rest)[..., 0]])

    def given(self, h):
        """Return the log marginal density of hubs, and the mean and a root of Var(z | h)."""
        B = self.Z @ self.factor(h) * np.exp(-h[:, -1, None, None])
        root = np.linalg.inv(np.linalg.cholesky(np.eye(B.shape[2]) + B.mT @ B)).mT
        w = np.einsum("nji,nj->ni", root, self.y @ B) * np.exp(-h[:, -1:])
        height = ((w**2).sum(1) - self.y @ self.y * np.exp(-2 * h[:, -1])) / 2
        height += np.log(np.einsum("nii->ni", root)).sum(1) - len(self.y) * h[:, -1]
        return height - (h**2).sum(1) / 2 / PRIOR_SD**2, np.einsum("nij,nj->ni", root, w), root

    @cached_property
    def laplace(self):
        """The mode of the hubs, and a root of the covariance of a normal law that is wider."""
        mode = optimize.minimize(lambda h: -self.given(h[None])[0][0], np.zeros(self.hubs)).x
        e = 0.01 * np.eye(self.hubs)
        corners = mode + np.array([a * e[:, None] + b * e for a in (1, -1) for b in (1, -1)])
        heights = self.given(corners.reshape(-1, self.hubs))[0].reshape(4, self.hubs, -1)
        curvature = (heights[1] + heights[2] - heights[0] - heights[3]) / 4e-4
        return mode, np.linalg.cholesky(np.linalg.inv(curvature))

    def draws(self, length=500, seed=0, with_target=False):
        """Return four chains: the hubs by an independence sampler, and the rest exactly."""
        rng, (mode, root), n = np.random.default_rng(seed), self.laplace, 4 * length
        law = stats.multivariate_t(mode, root @ root.T, df=8)
        h = law.rvs(n, random_state=rng)
        height, mean, spread = self.given(h)
        ratio, kept = height - law.logpdf(h), np.arange(n)
        for i, threshold in enumerate(np.log(rng.random(n - 1)), start=1):
            kept[i] = i if threshold < ratio[i] - ratio[kept[i - 1]] else kept[i - 1]
        z = mean[kept] + np.einsum("nij,nj->ni", spread[kept], rng.normal(size=mean.shape))
        h = h[kept]
        x = np.hstack([h, np.einsum("nij,nj->ni", self.factor(h), z) if self.centred else z])
        x, gradient = (a.reshape(4, length, -1) for a in (x, self.gradient(x)))
        return zv.Draws(x, gradient, target=self if with_target else None)

    def exact(self, contrasts, levels):
        """Return the mean, sd and quantiles of combinations of the effects, each a row."""
        mode, root = self.laplace
        axis = np.linspace(-7.2, 7.2, 25 if self.hubs < 4 else 17)
        grid = np.stack(np.meshgrid(*[axis] * self.hubs), -1).reshape(-1, self.hubs)
        h = mode + grid[(grid**2).sum(1) < 52] @ root.T
        height, mean, spread = self.given(h)
        weights, along = special.softmax(height), contrasts @ self.factor(h)
        mean, sd = np.einsum("nmi,ni->nm", along, mean), np.linalg.norm(along @ spread, axis=2)
        centre = weights @ mean
        rows = [centre, np.sqrt(weights @ ((mean - centre) ** 2 + sd**2))]
        for level in levels:
            q = centre + rows[1] * special.ndtri(level)
            for _ in range(8):
                z = (q - mean) / sd
                q = q - (weights @ special.ndtr(z) - level) / (weights @ (stats.norm.pdf(z) / sd))
            rows.append(q)
        return np.array(rows)


def _diagonal(scales):
    return scales[:, :, None] * np.eye(scales.shape[1])


def with_data(Z, factor, hubs, centred=False, seed=5):
    rng = np.random.default_rng(seed)
    u = factor(np.zeros((1, hubs)))[0] @ rng.normal(size=Z.shape[1])
    return MixedModel(Z, Z @ u + rng.normal(size=len(Z)), factor, hubs, centred)


def crossed(centred=False):
    """An intercept, and two crossed factors of 8 and 6 levels with some cells empty."""
    first, second = np.divmod(np.random.default_rng(1).choice(48, 60), 6)
    Z, term = np.c_[np.ones(60), np.eye(8)[first], np.eye(6)[second]], np.repeat([0, 1], [8, 6])

    def factor(h):
        return _diagonal(np.hstack([np.full((len(h), 1), 3.0), np.exp(h[:, term])]))

    return with_data(Z, factor, 3, centred)


def random_walk(centred=False, seed=5):
    """A level that takes 14 steps, seen three times at each."""
    steps = np.tril(np.ones((14, 14)))
    Z = np.eye(14).repeat(3, 0)
    return with_data(Z, lambda h: np.exp(h[:, :1, None]) * steps, 2, centred, seed)


def correlated(groups=8, intercept=False):
    """Intercepts and slopes of some groups, with two scales and a correlation."""
    t = np.random.default_rng(2).normal(0.5, 1, (6 * groups, 1))
    Z = np.c_[
        np.eye(groups).repeat(6, 0), np.eye(groups).repeat(6, 0) * t, t[:, : int(intercept)] ** 0
    ]

    def factor(h):
        first, second, rho = np.exp(h[:, 0]), np.exp(h[:, 1]), np.tanh(h[:, 2])
        block = np.array([[first, 0 * rho], [second * rho, second * np.sqrt(1 - rho**2)]])
        A = np.tile(np.eye(Z.shape[1], dtype=h.dtype), (len(h), 1, 1))
        A[:, : 2 * groups, : 2 * groups] = np.kron(block.transpose(2, 0, 1), np.eye(groups))
        return A

    return with_data(Z, factor, 4)


def gaussian_process():
    """Twelve basis functions of a squared-exponential kernel with a scale and a length."""
    t, frequencies = np.linspace(0.5, 2.5, 40)[:, None], np.pi * np.arange(1, 13) / 3

    def factor(h):
        length = 0.3 * np.exp(h[:, [1]])
        return _diagonal(np.exp(h[:, [0]] - (length * frequencies) ** 2 / 4) * np.sqrt(length))

    return with_data(2 * np.sin(t * frequencies), factor, 3)
