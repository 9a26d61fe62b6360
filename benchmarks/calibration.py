"""Simulate experiments on the bundled slab, infer from each, and count how often the truth is held.

./run python -m benchmarks.calibration [EXPERIMENTS]
"""

import sys
import time
import warnings

import numpy as np

import oed
import studies
from oed.problem.noise.interface import noise_model
from studies.bundled import FOLDER

#: The level that makes the data, finer than any that inference chooses.
TRUE_LEVEL = 4


def simulate(
    study: studies.Study, design: dict, count: int
) -> tuple[np.ndarray, list[oed.Posterior]]:
    """Return truths from the prior, and the posterior from a record of each."""
    problem, random = study.problem, np.random.default_rng(0)
    family, prior = problem.model.faster, problem.parameters.prior()
    truths = prior.theta(prior.sample(random.random((count, prior.dimension))))
    outputs, posteriors = family(truths, design, family.levels[TRUE_LEVEL]), []
    for seed, (truth, clean) in enumerate(zip(truths, outputs, strict=True)):
        data = noise_model(study.noise(design)).simulate(clean, truth, random)
        posteriors.append(oed.infer(problem, design, data, seed=seed))
    return truths, posteriors


def main(count: int) -> None:
    """Print a table in Markdown."""
    study, start = studies.load(FOLDER / "slab.toml"), time.process_time()
    problem, design = study.problem, study.design()
    warnings.simplefilter("ignore", oed.EstimateWarning)
    truths, posteriors = simulate(study, design, count)
    seconds = (time.process_time() - start) / count

    low, high = np.transpose([one.interval for one in posteriors], (2, 0, 1))
    gains, expected = [one.information for one in posteriors], oed.eig(problem, design)
    noise = 2 * np.sqrt(0.95 * 0.05 / count)
    print(f"| of {count} experiments | found | expected |\n|---|---|---|")
    for name, share in zip(
        study.parameters, ((low <= truths) & (truths <= high)).mean(axis=0), strict=True
    ):
        print(f"| the 95% interval holds the {name} | {share:.1%} | 95% ± {noise:.1%} |")
    print(
        f"| `fits` is false | {np.mean([not one.fits for one in posteriors]):.1%} | at most 1.5% |"
    )
    print(
        f"| `converged` is false | {np.mean([not one.converged for one in posteriors]):.1%} | 0% |"
    )
    spread = 2 * np.std(gains, ddof=1) / np.sqrt(count)
    print(
        f"| mean information gained, nats | {np.mean(gains):.2f} ± {spread:.2f} "
        f"| the EIG, {expected.value:.3f} ± {expected.error:.3f} |"
    )
    print(f"\nEach inference took {seconds:.2f} s of CPU.")


if __name__ == "__main__":
    main(int(sys.argv[1]) if sys.argv[1:] else 200)
