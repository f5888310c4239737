import math

import numpy as np
import pytest
from scipy import stats

from sroase.workflows.survey.differences import SampleEstimate, check_size_convergence


@pytest.mark.parametrize("seed", range(5))
def test_difference_matches_scipy_welch_test(seed):
    rng = np.random.default_rng(seed)
    first, second = rng.normal(1, 2, 4), rng.normal(0, 0.5, 9)
    difference, expected = (
        SampleEstimate.from_samples(first) - SampleEstimate.from_samples(second),
        stats.ttest_ind(first, second, equal_var=False),
    )
    assert (difference.value / difference.stderr, difference.degrees_of_freedom, difference.p_value) == pytest.approx(
        (expected.statistic, expected.df, expected.pvalue)
    )


def test_size_convergence_has_five_percent_false_positive_rate():
    groups = np.random.default_rng(1).normal(size=(2000, 2, 2, 8)) * [[[1], [2]], [[0.5], [1]]]
    series = [
        [SampleEstimate.from_samples(ordered) - SampleEstimate.from_samples(random) for ordered, random in sizes]
        for sizes in groups
    ]
    assert np.mean([not check_size_convergence(pair)[-1] for pair in series]) == pytest.approx(0.05, abs=0.015)


def test_size_convergence_compares_with_largest_valid_size():
    series = [SampleEstimate(value, 0.1, 10) for value in (3.0, 1.1, 1.0)]
    unknown = SampleEstimate.from_samples([1.0])
    assert check_size_convergence([*series, unknown]) == [False, True, True, None]
    assert check_size_convergence(series[:2]) == [False, False]
    assert check_size_convergence(series[:1]) == [None]


def test_estimate_handles_single_sample_and_zero_variance():
    undefined = SampleEstimate.from_samples([1.0]) - SampleEstimate.from_samples([1.0, 2.0])
    assert math.isnan(undefined.value)
    assert not undefined.significant
    assert not (SampleEstimate.from_samples([1, 1]) - SampleEstimate.from_samples([1, 1])).significant
    assert (SampleEstimate.from_samples([2, 2]) - SampleEstimate.from_samples([1, 1])).significant
