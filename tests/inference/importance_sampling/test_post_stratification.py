"""Post-stratification by the proposal's marginal CDFs."""

import numpy as np
from scipy import stats

from sbmi_plugins.grid_adapters.scatter.mixture import DEGREES_OF_FREEDOM, ProposalMixture
from sbmi_plugins.grid_adapters.scatter.proposal import ProposalDistribution, SkewTransform
from tests.inference.importance_sampling.test_recovery import create_normal_posterior
from tests.oracles import LEVELS


def compute_error_sd(posterior):
    return max(abs(posterior.quantile(name, LEVELS) - stats.norm.ppf(LEVELS)).max() for name in posterior.names)


def test_marginal_cdfs_match_scipy_and_draws():
    rng = np.random.default_rng(0)
    roots = np.tril(rng.uniform(0.3, 1, (2, 3, 3)))
    mixture = ProposalMixture(np.array([0.3, 0.7]), rng.normal(size=(2, 3)), roots)
    points = rng.normal(0, 3, (3, 20))
    expected = sum(
        weight * stats.t(DEGREES_OF_FREEDOM, centre[:, None], np.sqrt(np.diag(root @ root.T))[:, None]).cdf(points)
        for weight, centre, root in zip(*mixture, strict=True)
    )
    np.testing.assert_allclose(mixture.compute_marginal_cdfs(points), expected, atol=1e-13)
    proposal = ProposalDistribution(SkewTransform(*rng.uniform(0.2, 0.7, (3, 3, 1))), mixture)
    levels = proposal.compute_marginal_cdfs(proposal.draw(rng.random((5, 20_000))))
    assert stats.kstest(levels, "uniform", axis=1).pvalue.min() > 0.01


def test_post_stratification_reduces_the_error_and_its_estimate():
    errors = []
    for seed in range(40):
        plain = create_normal_posterior(6, seed)
        stratified = plain._post_stratify(stats.norm(0, 1.3).cdf)
        errors.append([compute_error_sd(plain), compute_error_sd(stratified), stratified._precision.error_sd])
    plain_errors, stratified_errors, stated_errors = np.transpose(errors)
    assert stratified_errors.mean() < plain_errors.mean()
    assert np.mean(stratified_errors < stated_errors) > 0.7
    assert np.median(stratified_errors / stated_errors) > 0.5


def test_cdfs_of_another_distribution_are_ignored():
    plain = create_normal_posterior(2, 0)
    assert compute_error_sd(plain._post_stratify(stats.norm(0.3, 1.3).cdf)) == compute_error_sd(plain)
