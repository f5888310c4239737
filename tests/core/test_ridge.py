import numpy as np
import pytest
from scipy.optimize import minimize
from scipy.stats import multivariate_normal

from sroase.core.ridge import UNPENALIZED, fit_bayesian_ridge

RNG = np.random.default_rng(1)
DESIGN = RNG.normal(size=(40, 12))
VALUES = DESIGN @ RNG.normal(0, 0.3, 12) + RNG.normal(0, 0.7, 40)


def test_hyperparameters_maximize_marginal_likelihood():
    def evaluate_negative_log_likelihood(log_variances):
        return -multivariate_normal(
            cov=np.exp(log_variances[0]) * DESIGN @ DESIGN.T + np.exp(log_variances[1]) * np.eye(40)
        ).logpdf(VALUES)

    fit = fit_bayesian_ridge(DESIGN, VALUES, np.zeros(12, int))
    assert [1 / fit.precision[0], fit.noise] == pytest.approx(
        np.exp(minimize(evaluate_negative_log_likelihood, [0, 0]).x), rel=0.01
    )


def test_evidence_equals_gaussian_density():
    fit = fit_bayesian_ridge(DESIGN, VALUES, np.arange(12) // 4)
    covariance = DESIGN / fit.precision @ DESIGN.T + fit.noise * np.eye(40)
    assert fit.evidence - 20 * np.log(2 * np.pi) == pytest.approx(multivariate_normal(cov=covariance).logpdf(VALUES))


def test_irrelevant_group_is_shrunk_and_unpenalized_columns_are_not():
    noise = RNG.normal(size=40)
    noise -= DESIGN @ np.linalg.lstsq(DESIGN, noise, rcond=None)[0]
    fit = fit_bayesian_ridge(
        DESIGN, DESIGN[:, :2] @ [0.01, 5] + noise, np.r_[UNPENALIZED, UNPENALIZED, np.zeros(10, int)]
    )
    assert fit.coefficients == pytest.approx(np.r_[0.01, 5, np.zeros(10)], abs=1e-6)
    assert fit.precision[2] > 1e4
