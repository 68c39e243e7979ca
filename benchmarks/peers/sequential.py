"""Other packages' sequential designs. They need openturns, and torch with botorch."""

from typing import Any

import numpy as np
from scipy import stats

from benchmarks.problems.limit_states import ConstrainedProblem, ReliabilityProblem

NUM_CANDIDATES, NUM_INTEGRATED = 2**13, 2**17


def kriging_error(problem: ReliabilityProblem, X: np.ndarray, num_added: int, seed: int) -> float:
    """Return the relative error of the probability under kriging of the runs X and some more.

    The kernel is Matérn 5/2, and is fitted again after each added run. That run is the candidate
    with the most probability of lying on the wrong side of the limit, which is the U criterion of
    AK-MCS on a weighted sample. The true probability is computed on the same points as kriging's,
    so that sampling error does not count against it.
    """
    centre, scale = X.mean(axis=0), X.std(axis=0)
    normals, weights = problem.wide_sample(NUM_CANDIDATES, seed)
    candidates = problem.inputs_at(normals)
    kriging = _Kriging((X - centre) / scale, problem.response(X))
    for _ in range(num_added):
        mean, sd = kriging.mean_and_sd((candidates - centre) / scale)
        best = np.argmax(np.log(weights) + stats.norm.logcdf(-np.abs(mean - problem.limit) / sd))
        X = np.vstack([X, candidates[best]])
        candidates, weights = np.delete(candidates, best, axis=0), np.delete(weights, best)
        kriging = _Kriging((X - centre) / scale, problem.response(X))
    estimate, truth = (
        problem.probability_under(response, NUM_INTEGRATED, seed + 100)
        for response in (lambda inputs: kriging.mean((inputs - centre) / scale), problem.response)
    )
    return abs(estimate / truth - 1)


class _Kriging:
    """Ordinary kriging by maximum likelihood, on standardised inputs."""

    def __init__(self, X: np.ndarray, y: np.ndarray) -> None:
        import openturns as ot

        ot.Log.Show(ot.Log.NONE)
        size, self.unit = X.shape[1], y.std()
        kernel = ot.MaternModel([3.0] * size, 2.5)
        trend = ot.ConstantBasisFactory(size).build()
        fitter = ot.GaussianProcessFitter(X, y[:, None] / self.unit, kernel, trend)
        fitter.setOptimizationBounds(ot.Interval([0.1] * size, [100.0] * size))
        fitter.run()
        regression = ot.GaussianProcessRegression(fitter.getResult())
        regression.run()
        self.result: Any = regression.getResult()

    def mean(self, X: np.ndarray) -> np.ndarray:
        return self.unit * np.ravel(self.result.getMetaModel()(X))

    def mean_and_sd(self, X: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        import openturns as ot

        covariance = ot.GaussianProcessConditionalCovariance(self.result)
        variance = np.ravel(covariance.getConditionalMarginalVariance(ot.Sample(X)))
        return self.mean(X), self.unit * np.sqrt(np.maximum(variance, 1e-20))


def botorch_runs(
    problem: ConstrainedProblem, X: np.ndarray, num_rounds: int, count: int, seed: int
) -> np.ndarray:
    """Return the runs X, and those that BoTorch's constrained expected improvement adds.

    Each output has a `SingleTaskGP`, which is told that there is next to no noise.
    """
    import torch
    from botorch.acquisition import LinearMCObjective, qLogExpectedImprovement
    from botorch.fit import fit_gpytorch_mll
    from botorch.models import SingleTaskGP
    from botorch.optim import optimize_acqf
    from gpytorch.mlls import ExactMarginalLogLikelihood

    torch.manual_seed(seed)
    cube = torch.tensor([[0.0], [1.0]], dtype=torch.double).expand(2, problem.num_inputs)
    for _ in range(num_rounds):
        Y = torch.tensor(problem.outputs(X))
        model = SingleTaskGP(torch.tensor(X), Y, 1e-6 * Y.var(dim=0).expand_as(Y))
        fit_gpytorch_mll(ExactMarginalLogLikelihood(model.likelihood, model))
        improvement = qLogExpectedImprovement(
            model,
            best_f=-min(problem.best_feasible(X), float(Y[:, 0].max())),
            objective=LinearMCObjective(-torch.eye(Y.shape[1], dtype=torch.double)[0]),
            constraints=[lambda draws, k=k: draws[..., k] for k in range(1, Y.shape[1])],
        )
        added, _ = optimize_acqf(improvement, cube, count, num_restarts=10, raw_samples=512)
        X = np.vstack([X, added.numpy()])
    return X
