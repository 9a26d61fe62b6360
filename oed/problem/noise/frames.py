"""The covariance of a camera's errors, whitened with no matrix of the size of a frame."""

from __future__ import annotations

import math

import numpy as np
from scipy import linalg

from oed.arrays import Array
from oed.errors import InputError
from oed.problem.noise.covariance import Autoregressive, Blocks, Covariance

#: The most pixels that may lie next to missing ones. Their covariance is a dense matrix.
MAX_RIM = 4000

#: The most points off a grid whose errors may be correlated. So is theirs.
MAX_SCATTERED = 6000

#: Pixels whose part of the rim's covariance is added in one step.
_AT_ONCE = 2048


class _OnGrid:
    """Errors of variance one, with the correlation rho^|di| rho^|dj|, on the pixels that are seen.

    On a whole grid, one difference along each axis leaves independent innovations. So it does at
    each pixel whose three earlier neighbours are seen. Given those innovations, the other pixels,
    the rim, have a covariance of their own.
    """

    def __init__(self, is_seen: Array, rho: float) -> None:
        rows, columns = (np.flatnonzero(is_seen.any(axis=axis)) for axis in (1, 0))
        self._seen = seen = is_seen[rows[0] : rows[-1] + 1, columns[0] : columns[-1] + 1]
        self._rho, self._step = rho, math.sqrt((1 - rho) * (1 + rho))
        around = np.pad(seen, ((1, 0), (1, 0)), constant_values=True)
        self._whole = seen & around[:-1, 1:] & around[1:, :-1] & around[:-1, :-1]
        self._rim = seen & ~self._whole
        if (count := int(self._rim.sum())) > MAX_RIM:
            raise InputError(
                f"{count:,} pixels lie next to missing ones, and the limit with correlated noise "
                f"is {MAX_RIM:,}. Use a larger pitch, or fewer pixels near edges",
                "correlation_length",
            )
        self._down, self._across = map(self._factor, seen.shape)
        (j, i), covariance = np.nonzero(self._rim), np.zeros((count, count))
        others = np.argwhere(~self._whole) if count else np.empty((0, 2), int)
        for some in np.array_split(others, 1 + len(others) // _AT_ONCE):
            weights = self._down[np.ix_(j, some[:, 0])] * self._across[np.ix_(i, some[:, 1])]
            covariance += weights @ weights.T
        self._root = np.linalg.cholesky(covariance)
        steps = np.outer(self._down.diagonal(), self._across.diagonal())[self._whole]
        self.log_determinant = 2 * float(np.log(steps).sum() + np.log(self._root.diagonal()).sum())

    def whiten(self, errors: Array) -> Array:
        grid = np.zeros((len(errors), *self._seen.shape))
        grid[:, self._seen] = errors
        rim = grid[:, self._rim]
        for view in grid, grid.swapaxes(1, 2):
            view[:, 1:] = (view[:, 1:] - self._rho * view[:, :-1]) / self._step
        if rim.size:
            rim -= (self._down @ (grid * self._whole) @ self._across.T)[:, self._rim]
            grid[:, self._rim] = linalg.solve_triangular(self._root, rim.T, lower=True).T
        return grid[:, self._seen]

    def colour(self, scores: Array) -> Array:
        grid = np.zeros((len(scores), *self._seen.shape))
        grid[:, self._seen] = scores
        pulls = np.zeros_like(grid)
        if self._rim.any():
            rim = grid[:, self._rim].T
            pulls[:, self._rim] = linalg.solve_triangular(self._root.T, rim, lower=False).T
        innovations = np.where(self._whole, grid, self._down.T @ pulls @ self._across)
        return (self._down @ innovations @ self._across.T)[:, self._seen]

    def _factor(self, count: int) -> Array:
        powers = self._rho ** np.arange(count)
        factor = np.tril(linalg.toeplitz(powers * (powers > 1e-30)))
        factor[:, 1:] *= self._step
        return factor


class _OffGrid:
    """The same correlation between any `places`, by the Cholesky factor of its matrix."""

    def __init__(self, places: Array, rho: float) -> None:
        if len(places) > MAX_SCATTERED:
            raise InputError(
                f"{len(places):,} points lie off any grid, and the limit with correlated noise is "
                f"{MAX_SCATTERED:,}. Use fewer, or the points' positions in pixels",
                "correlation_length",
            )
        from scipy.spatial.distance import cdist

        matrix = cdist(places, places, "cityblock")
        self._root = linalg.cholesky(np.power(rho, matrix, out=matrix).T, True, True, False)
        self.log_determinant = 2 * float(np.log(self._root.diagonal()).sum())

    def whiten(self, errors: Array) -> Array:
        return linalg.solve_triangular(self._root, errors.T, lower=True, check_finite=False).T

    def colour(self, scores: Array) -> Array:
        return scores @ self._root.T


class Picture:
    """The errors of one frame in units of their deviation, by component and then by pixel.

    Parameters
    ----------
    is_seen : bool array of shape (components, rows, columns)
        The components are independent.
    rho : float
        The correlation of neighbouring pixels.
    motions : array of shape (any, readings), optional
        Patterns of which each frame holds unknown amounts. These are integrated out under a flat
        prior, as in restricted maximum likelihood (Patterson and Thompson, 1971).
    places : array of shape (rows, columns, 2), optional
        Where the pixels are, in steps from one neighbour to the next, if not on a grid.
    """

    def __init__(
        self, is_seen: Array, rho: float, motions: Array | None = None, places: Array | None = None
    ) -> None:
        self._is_seen, self._rho, self._motions, self._places = is_seen, rho, motions, places
        self._ends = np.cumsum(is_seen.sum(axis=(1, 2)))
        self.count = int(self._ends[-1])
        shared = {one.tobytes(): one for one in is_seen if rho and one.any()}
        factors = {
            key: _OnGrid(one, rho) if places is None else _OffGrid(places[one], rho)
            for key, one in shared.items()
        }
        self._factors = [factors.get(one.tobytes()) for one in is_seen]
        self.log_determinant = sum(one.log_determinant for one in self._factors if one)
        self._unknown = np.empty((0, self.count))
        if motions is not None:
            whitened = self._each("whiten", linalg.orth(motions.T, 1e-10).T)
            _, lengths, self._unknown = np.linalg.svd(whitened, full_matrices=False)
            self.log_determinant += 2 * float(np.log(lengths).sum())

    def whiten(self, frames: Array) -> Array:
        """Return rows whose errors are independent, but for the directions that are unknown."""
        scores = self._each("whiten", frames)
        return scores - (scores @ self._unknown.T) @ self._unknown if self._unknown.size else scores

    def colour(self, scores: Array) -> Array:
        """Return the errors that rows of independent scores stand for."""
        return self._each("colour", scores)

    def only(self, is_kept: Array) -> Picture:
        """Return that of some readings."""
        if is_kept.all():
            return self
        is_seen = self._is_seen.copy()
        is_seen[self._is_seen] = is_kept
        motions = None if self._motions is None else self._motions[:, is_kept]
        return Picture(is_seen, self._rho, motions, self._places)

    def _each(self, method: str, rows: Array) -> Array:
        if not self._rho:
            return rows
        parts = zip(self._factors, np.hsplit(rows, self._ends[:-1]), strict=True)
        return np.hstack([getattr(factor, method)(part) for factor, part in parts if factor])


class Frames(Covariance):
    """The errors of a `picture` at several times, which run fastest.

    `links` holds the correlation of each frame's errors with those of the frame before.
    """

    is_diagonal = False

    def __init__(self, sd: float, picture: Picture, links: Array) -> None:
        self.sd, self._picture, self._links = np.array(sd), picture, links
        self._chain = Autoregressive(self.sd, links)

    def whiten(self, errors: Array) -> Array:
        rows, frames = len(errors), len(self._links)
        series = self._chain.whiten(errors.reshape(-1, frames)).reshape(rows, -1, frames)
        scores = self._picture.whiten(series.swapaxes(1, 2).reshape(rows * frames, -1))
        return scores.reshape(rows, frames, -1).swapaxes(1, 2).reshape(rows, -1)

    def colour(self, scores: Array) -> Array:
        pictures = self._picture.colour(scores.reshape(-1, len(self._links)).T)
        links = np.tile(np.append(0.0, self._links[1:]), self._picture.count)
        return Autoregressive(self.sd, links).colour(pictures.T.ravel())

    def marginal(self, kept: Array, count: int) -> tuple[Covariance, float]:
        """Return that of each set of frames that lack the same readings."""
        places = np.full(count, -1)
        places[kept] = np.arange(len(kept))
        places = places.reshape(-1, len(self._links))
        sets: dict[bytes, list[int]] = {}
        for frame in np.flatnonzero((places >= 0).any(axis=0)).tolist():
            sets.setdefault((places[:, frame] >= 0).tobytes(), []).append(frame)
        if len(sets) > 1 and not self._chain.is_diagonal:
            raise InputError(
                "errors that are correlated in time and within a frame need the same pixels in "
                "every frame; leave out a pixel in all of them, or drop the correlation_time",
                "data",
            )
        parts, log_determinant = [], 0.0
        for frames in map(np.array, sets.values()):
            is_kept = places[:, frames[0]] >= 0
            picture, (chain, each) = (
                self._picture.only(is_kept),
                self._chain.marginal(frames, len(self._links)),
            )
            own = Frames(float(self.sd), picture, chain.links(len(frames)))
            parts.append((places[np.ix_(is_kept, frames)].ravel(), own))
            log_determinant += picture.count * each + len(frames) * picture.log_determinant
        return Blocks(parts), log_determinant
