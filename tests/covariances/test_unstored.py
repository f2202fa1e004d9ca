"""Kernels and factors: their entries, their estimates, and what they refuse."""

import pickle

import numpy as np
import pandas as pd
import pytest

from pyomo_mesp import (
    EntropyBlock,
    InformationBlock,
    InvalidInputError,
    Kernel,
    LowRank,
    Problem,
    covariance_from_coordinates,
    covariance_from_observations,
    solve,
)

RNG = np.random.default_rng(0)
SITES = pd.DataFrame(RNG.uniform(40, 50, (12, 2)), list("abcdefghijkl"), ["lat", "lon"])
READINGS = pd.DataFrame(RNG.normal(size=(30, 3)) @ RNG.normal(size=(3, 8)), columns=[*"stuvwxyz"])
NOISY = READINGS + RNG.normal(size=(30, 8))
PLANE, MODEL = RNG.random((7000, 2)), Kernel(length_scale=0.3, nugget=0.1)


@pytest.mark.parametrize("shape", [{}, {"nu": 1.0}, {"kernel": "gaussian"}])
def test_a_kernel_has_the_entries_of_the_matrix(shape):
    """To the last bit, as old checkpoints have a digest of them."""
    options = {"length_scale": 300, "variance": 2.0, "nugget": 0.1} | shape
    own, dense = Kernel(**options).covariance(SITES), covariance_from_coordinates(SITES, **options)
    assert np.array_equal(own, dense) and own.attrs == dense.attrs
    assert solve(Problem(own, 4)).selected == solve(Problem(dense, 4)).selected


def test_given_sites_may_be_one_or_repeated_or_candidates():
    exact = Kernel(length_scale=0.3)
    C = np.array(exact.covariance(PLANE[:6]))
    for given in (PLANE[:1], PLANE[[0, 0]]):
        own = exact.covariance(PLANE[:6], given)
        assert np.allclose(own, C - np.outer(C[0], C[0]))
        assert solve(Problem(own, 5)).selected == [1, 2, 3, 4, 5]


def test_the_matrix_is_not_made_or_pickled():
    problem = Problem(own := MODEL.covariance(PLANE), 5)
    assert problem.covariance is own and "matrix" not in vars(own)
    assert len(pickle.dumps(problem)) < 300 * len(PLANE)


def test_a_factor_is_copied_and_its_noise_goes_by_label():
    factor = pd.DataFrame([[1.0], [2.0], [3.0]], list("abc"))
    own = LowRank(factor, pd.Series({"c": 0.0, "a": 20.0, "b": 1.0}))
    factor.iloc[0] = 9.0
    assert np.diag(own).tolist() == [21, 5, 9] and solve(Problem(own, 1)).selected == ["a"]


@pytest.mark.parametrize(
    "options", [{}, {"standardize": True}, {"shrinkage": "auto"}, {"shrinkage": 0.3, "nugget": 2}]
)
def test_all_the_components_give_the_whole_estimate(options):
    own = covariance_from_observations(NOISY, rank=8, **options)
    assert own.labels == list(NOISY)
    assert np.allclose(own, covariance_from_observations(NOISY, **options))


def test_gaps_are_filled_from_the_components():
    gappy = READINGS.mask(np.random.default_rng(1).random(READINGS.shape) < 0.05)
    own = covariance_from_observations(gappy, rank=3)
    assert np.allclose(own, READINGS.cov(), atol=0.02) and "filled" in " ".join(own.attrs["notes"])


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda: Kernel(length_scale=0), "length_scale"),
        (lambda: Kernel(length_scale=1, kernel="cubic"), "matern"),
        (lambda: Kernel(length_scale=1, nugget=-1), "nugget"),
        (lambda: MODEL.covariance(PLANE[:1]), "Two or more"),
        (lambda: MODEL.covariance(PLANE[:5], np.ones((2, 3))), "other coordinates"),
        (lambda: MODEL.covariance(SITES, pd.DataFrame({"x": [1.0], "y": [2]})), "other coord"),
        (lambda: MODEL.covariance(PLANE[:5], [[0.5, np.nan]]), "missing"),
        (lambda: LowRank([1.0, 2.0]), "shape"),
        (lambda: LowRank([[1.0], [np.nan]]), "NaN"),
        (lambda: LowRank([[1j], [2]]), "real"),
        (lambda: LowRank(np.eye(2), -1), "at least 0"),
        (lambda: LowRank(np.eye(2), [1, 2, 3]), "one for each"),
        (lambda: LowRank(pd.DataFrame(np.eye(2), ["a", "a"])), "unique"),
        (lambda: covariance_from_observations(NOISY, rank=9), "at most 8"),
        (lambda: covariance_from_observations(NOISY, rank=1.5), "whole"),
        (lambda: EntropyBlock(covariance=MODEL, s=2), r"covariance\(sites\)"),
        (lambda: EntropyBlock(covariance=LowRank(PLANE), s=3), "above the rank"),
        (lambda: EntropyBlock(covariance=MODEL.covariance(PLANE), s=3000), "keep s below"),
        (lambda: EntropyBlock(covariance=MODEL.covariance(PLANE), s=(2, 9)), "Give one size"),
        (lambda: InformationBlock(covariance=MODEL.covariance(PLANE), s=3), "too large"),
    ],
)
def test_refusals(call, cause):
    with pytest.raises(InvalidInputError, match=cause):
        call()
