"""Failed solves as an outcome of the experiment, so that they can be conditioned away later.

The signal gains a component that is zero where the model works, and many noise deviations where it
fails. That makes a model with a threshold, which surrogates and schemes handle like any other.
"""

from __future__ import annotations

import numpy as np

from oed.arrays import Array
from oed.errors import ModelError
from oed.forward.calls import ModelCall
from oed.forward.evaluation import MAX_SIGNAL, Evaluator
from oed.problem.noise.interface import Encoding
from oed.problem.prior import Prior
from oed.problem.proposal import Proposal
from oed.run import Run
from oed.sampling.points import seeded_sobol

#: The mark of a failure, in noise deviations. The data mistake it with probability 1e-9.
MARK = 12.0

#: The validation set's first points tell the length of the record, and how the model fails.
_SURVEYED = 128

#: A solver may fail at isolated points. A failed solve is repeated this far off, in standard
#: coordinates, unless the survey has tried that on `_TRIALS` failures and it cured none.
_NUDGES, _TRIALS = (1e-6, 3e-6, 1e-5, 3e-5), 3


class _Marked:
    """An encoding with one more output. All failures share the other signals of `reference`."""

    def __init__(self, encoding: Encoding, reference: Array) -> None:
        self._encoding, self.likelihood = encoding, encoding.likelihood
        self.diagnose = encoding.diagnose
        self._places = self.likelihood.unit_places(len(reference))
        self.column = self._places[0]
        self.failure = np.insert(reference, self._places, 0.0)
        self.failure[self.column] = MARK

    def __call__(self, outputs: Array, theta: Array) -> Array:
        signals, works = np.tile(self.failure, (len(outputs), 1)), _works(outputs)
        if works.any():
            found = self._encoding(outputs[works], theta[works])
            if not (is_sound := abs(found).max(axis=1) <= MAX_SIGNAL).all():
                row = np.flatnonzero(works)[np.argmin(is_sound)]
                place = f"theta = {theta[row].tolist()}"
                raise ModelError(self.diagnose(outputs[row], theta[row], place))
            signals[works] = np.insert(found, self._places, 0.0, axis=1)
        return signals


class MarkingEvaluator(Evaluator):
    """An evaluator for which no solve fails. Creating one is collective."""

    encoding: _Marked
    _length: int
    _nudges: tuple[float, ...]

    def __init__(
        self, call: ModelCall, encoding: Encoding, prior: Prior, run: Run, like: Evaluator | None
    ) -> None:
        super().__init__(call, encoding, prior)
        self._run, self._nudges = run, _NUDGES
        self._surveyed: dict[bytes, Array] = {}
        if isinstance(like, MarkingEvaluator):
            self._length, self._nudges, self.retried = like._length, like._nudges, like.retried
        else:
            self._survey()

    def strictly(self, x: Array) -> tuple[Array, Array]:
        """Return the outputs, which are not finite for a failure, and their signals."""
        outputs = np.empty((len(x), self._length))
        is_new = np.ones(len(x), bool)
        for row in range(len(x) if self._surveyed and len(x) <= _SURVEYED else 0):
            if (known := self._surveyed.get(x[row].tobytes())) is not None:
                outputs[row], is_new[row] = known, False
        if is_new.any():
            outputs[is_new] = self._retry(x[is_new], self._attempt(x[is_new]))
        with np.errstate(all="ignore"):
            return outputs, self.encoding(outputs, self._prior.theta(x))

    leniently = __call__ = strictly

    def _attempt(self, x: Array) -> Array:
        with np.errstate(all="ignore"):
            return self._call.attempt(self._prior.theta(x), self._length)

    def _retry(self, x: Array, outputs: Array) -> Array:
        for nudge in self._nudges:
            if (failed := ~_works(outputs)).any():
                self._run.charge(0, int(failed.sum()))
                outputs[failed] = self._attempt(x[failed] - np.copysign(nudge, x[failed]))
        return outputs

    def _survey(self) -> None:
        run, prior, proposal = self._run, self._prior, Proposal(self._prior)
        count = run.affordable(_SURVEYED)
        u = seeded_sobol(count, proposal.dimension, run.settings.seed, "survey")
        x, self._length = proposal.sample(u), -1
        rows = run.map("solving", lambda point: self._attempt(point[None])[0], list(x))
        works = np.array([_works(row[None])[0] for row in rows])
        if not works.any():
            run.team.on_root(lambda: self._call(prior.theta(x[:1])))
            raise ModelError(f"the model failed for all of the first {count} thetas")
        # A solver that stops early may write less, so the usual length is the right one.
        self._length = int(np.bincount([len(row) for row in rows], works).argmax())
        works &= [len(row) == self._length for row in rows]
        outputs = np.full((count, self._length), np.nan)
        outputs[works] = [row for row, is_whole in zip(rows, works, strict=True) if is_whole]

        central = np.flatnonzero(works)[np.argmin(np.square(x[works]).sum(axis=1))]
        theta = prior.theta(x[[central] * (2 + (self._length == 2))])
        if self._call.vectorized:  # Single rows would hide results that are transposed.
            run.team.on_root(lambda: self._call(theta))
        self.encoding = _Marked(self.encoding, self.encoding(outputs[[central]], theta[:1])[0])

        failed = np.flatnonzero(~works)
        for part in (failed[:_TRIALS], failed[_TRIALS:]):
            again = run.map("solving", lambda n: self._retry(x[[n]], outputs[[n]])[0], list(part))
            outputs[part] = np.reshape(again, (len(part), self._length))
            self.retried = float(np.mean(_works(outputs) & ~works))
            if len(failed) >= _TRIALS and not self.retried:
                self._nudges = ()
        self._surveyed = {point.tobytes(): row for point, row in zip(x, outputs, strict=True)}


def _works(outputs: Array) -> Array:
    """Mark the solves that succeeded. One with an enormous output has diverged."""
    return abs(outputs).max(axis=1) <= MAX_SIGNAL
