"""The default method of docs/method.md, from counts to edges and modules, in plain NumPy. It shares no code with ours.

It leaves out what sound counts do not need: silent genes, hidden factors, rescaled nulls and a longer shortlist.
What the groups lend each other is tested against planted truth, in tests/core/testing/test_rows.py.
"""

import numpy as np
from scipy import linalg, stats
from scipy.cluster import hierarchy
from scipy.spatial.distance import pdist

from .plain_pipeline import dispersions, joint_backward_map, pearson_residuals


def variable_genes(blocks, count):
    median = np.median(np.vstack(blocks).sum(axis=1))
    spread = sum(len(x) * np.log1p(x * median / x.sum(axis=1, keepdims=True)).var(axis=0) for x in blocks)
    return np.sort(np.argsort(-spread)[:count])


class Group:
    def __init__(self, residuals, shares):
        self.n, x = len(residuals) - 3, residuals / residuals.std(axis=0)
        self.skew, self.kurtosis = stats.skew(x), stats.kurtosis(x).clip(min=0)
        self.c = np.corrcoef(x.T) * np.sqrt(np.outer(1 - shares, 1 - shares)) + np.sqrt(np.outer(shares, shares))
        upper = np.triu_indices(len(shares), 1)
        self.inflation = max(1, ((x**2).T @ x**2 / len(x))[upper].mean() / (1 + 2 * self.c[upper] ** 2).mean())

    def test(self, i, j, given):
        """Give the partial correlation, its degrees of freedom, its normal score and that score's cumulants."""
        inverse = np.linalg.inv(self.c[np.ix_([i, j, *given], [i, j, *given])])
        r, dof = -inverse[0, 1] / np.sqrt(inverse[0, 0] * inverse[1, 1]), (self.n - 1 - len(given)) / self.inflation
        third = self.skew[i] * self.skew[j]
        fourth = max(self.kurtosis[i] * self.kurtosis[j] - 1.5 * third**2, 0)
        return (
            r,
            dof,
            np.sign(r) * np.sqrt(-(dof - 0.5) * np.log(1 - r**2)),
            third / np.sqrt(dof + 1),
            fourth / (dof + 1),
        )


def tamed(z, third, fourth):
    shape = np.sqrt((np.sign(z) * third).clip(min=0) ** 2 + fourth / 1.5).clip(min=1e-6)
    return np.sign(z) * np.minimum(np.abs(z), 6 / shape * (np.cbrt(1 + shape * np.abs(z) / 2) - 1) + shape / 6)


def combined(tests):
    """Take (pairs, groups, 5) tests. Give each group's p-values, the pair's, and its pooled score."""
    _, dof, raw, third, fourth = np.moveaxis(tests, 2, 0)
    z, share = tamed(raw, third, fourth), np.sqrt(dof / dof.sum(axis=1, keepdims=True))
    pooled = tamed((share * raw).sum(axis=1), (share**3 * third).sum(axis=1), (share**4 * fourth).sum(axis=1))
    own, k = 2 * stats.norm.sf(np.abs(z)), z.shape[1]
    three = [
        2 * stats.norm.sf(np.abs(pooled)),
        stats.chi2.sf((z**2).sum(axis=1), k),
        stats.beta.cdf(own.min(axis=1), 1, k),
    ]
    return own, stats.cauchy.sf(stats.cauchy.isf(np.clip(three, 1e-300, 0.99)).mean(axis=0)), pooled


def corrected(pvalues, n_tests):
    return stats.false_discovery_control(np.r_[pvalues.clip(max=1), np.ones(n_tests - len(pvalues))])[: len(pvalues)]


def support_weights(pairs, z, pvalue, n_genes, dof):
    links, n_pairs = np.zeros((n_genes, n_genes)), n_genes * (n_genes - 1) / 2
    links[*pairs.T] = links[*pairs.T[::-1]] = z.round(2) * (np.abs(z) > 2.5)
    beyond, r = (
        np.sign(links) * (np.abs(links) - 2.5).clip(min=0),
        np.sign(links) * np.sqrt(1 - np.exp(-(links**2) / dof)),
    )
    everyone, ranks = np.abs(np.triu(beyond @ beyond, 1)), []
    for (i, j), own in zip(pairs, 0.999 * np.sign(z) * np.sqrt(1 - np.exp(-(z.round(2) ** 2) / dof)), strict=True):
        steps = linalg.fractional_matrix_power([[1, own], [own, 1]], -0.5) @ r[[i, j]][:, r[i] * r[j] != 0]
        support = abs((np.sign(steps) * (np.sqrt(-dof * np.log(1 - steps**2)) - 2.5).clip(min=0)).prod(axis=0).sum())
        ranks.append((everyone >= support).sum() if support else n_pairs)
    ranks, start = np.where(pvalue < 0.1, ranks, n_pairs) + 0.5, n_genes / 2
    return (ranks + start) ** -1.3 * n_pairs * 0.3 / (start**-0.3 - (n_pairs + start) ** -0.3)


def prepared(blocks, n_genes, **residuals):
    genes = variable_genes(blocks, n_genes)
    return genes, *zip(*(pearson_residuals(x, genes, dispersions(blocks), **residuals) for x in blocks), strict=True)


def default_method(blocks, n_genes, fdr=0.05, **residuals):
    """Give a row to each group of each pair that passes: its weight, own p- and q-value, and the pair's q-value."""
    (genes, values, shares), n_pairs = prepared(blocks, n_genes, **residuals), n_genes * (n_genes - 1) // 2
    groups, (a, units) = list(map(Group, values, shares)), joint_backward_map(values, shares)

    # FASJEM's shortlist. Its clear pairs make the neighbours.
    order = np.argsort(-np.linalg.norm(a, axis=0))
    listed = order[: 10 * n_genes]
    pairs, n = np.transpose(np.triu_indices(n_genes, 1))[listed], np.array([group.n for group in groups])
    _, plain, z = combined(np.array([[group.test(i, j, []) for group in groups] for i, j in pairs]))
    clear, evidence = (
        pairs[plain <= 0.02 / n_genes],
        ((a / units) ** 2 * n[:, None])[:, listed[plain <= 0.02 / n_genes]],
    )
    ranked = [clear[np.argsort(-(own / 4 + evidence.mean(axis=0)))].tolist() for own in evidence]
    neighbors = [[[sum(pair) - g for pair in each if g in pair][:10] for g in range(n_genes)] for each in ranked]

    # The tests, and their weighted correction over all pairs.
    both = list(zip(groups, neighbors, strict=True))
    tests = np.array([[group.test(i, j, {*near[i], *near[j]} - {i, j}) for group, near in both] for i, j in pairs])
    own, pvalue, _ = combined(tests)
    quality = sum(group.n / (1 + group.skew**2) ** 2 for group in groups)
    by_quality = (
        0.2 + 0.8 * quality[pairs].prod(axis=1) / np.outer(quality, quality)[np.triu_indices(n_genes, 1)].mean()
    )
    by_support = support_weights(pairs, z, pvalue, n_genes, sum(group.n / group.inflation for group in groups))
    share = 1 / 1.4
    for _ in range(3):
        qvalue = np.maximum(corrected(pvalue / (share * by_quality + (1 - share) * by_support), n_pairs), pvalue)
        first, second = by_quality[qvalue <= 0.05], by_support[qvalue <= 0.05]
        for _ in range(30):
            share = ((share * first / (share * first + (1 - share) * second)).sum() + 3) / (len(first) + 6)
        share = max(share, 0.2)

    # The groups of the pairs that pass.
    passing = np.flatnonzero(qvalue <= fdr)
    rows, others = own[passing], own[passing] > own[passing].min(axis=1, keepdims=True)
    rows[others] = stats.false_discovery_control(rows[others])
    return [
        (*genes[pairs[at]], k, tests[at, k, 0], own[at, k], max(rows[row, k], qvalue[at]), qvalue[at])
        for row, at in enumerate(passing)
        for k in range(len(groups))
    ]


def default_modules(blocks, n_genes, **residuals):
    """Score all pairs, link the best correlates, and give each module as the strengths of its genes."""
    genes, values, shares = prepared(blocks, n_genes, **residuals)
    groups, upper, k = list(map(Group, values, shares)), np.triu_indices(n_genes, 1), len(blocks)
    tests = np.array([[group.test(i, j, []) for group in groups] for i, j in zip(*upper, strict=True)])
    pooled, alone = combined(tests)[2], tamed(*np.moveaxis(tests, 2, 0)[2:]).max(axis=1)
    pvalue = 2 * np.minimum(stats.norm.sf(pooled), k * stats.norm.sf(alone))

    def square(values):
        matrix = np.zeros((n_genes, n_genes), values.dtype)
        matrix[upper] = matrix[upper[::-1]] = values
        return matrix

    score = square(np.maximum(pooled, alone - np.sqrt(np.log(k) / 2)).round(3) * (pvalue < stats.norm.sf(3)))
    tenth, opposite = np.sort(score)[:, -10], square(-pooled).max(axis=1).clip(min=3)
    needed = (
        np.minimum.outer(tenth, tenth),
        np.maximum.outer(tenth, tenth) * 2 / 3,
        (3 + np.maximum.outer(opposite, opposite)) / 2,
    )
    linked = ((score > 0) & (score >= np.max(needed, axis=0)))[upper]
    linked[linked] = corrected(pvalue[linked], len(pvalue)) <= 0.05
    links = square(linked)
    links &= (links @ links) | square(pvalue <= 0.05 / len(pvalue))
    kept, best = links.any(axis=1), score.max(axis=1)
    weights = (links * score**2)[kept][:, kept] / np.outer(best[kept], best[kept])

    degree = weights.sum(axis=1)
    walks = np.linalg.matrix_power((weights + 0.3 * np.diag(degree)) / (1.3 * degree[:, None]), 4) / np.sqrt(degree)
    labels = hierarchy.fcluster(hierarchy.linkage(pdist(walks, "cosine").clip(min=0), "average"), 0.7, "distance")
    strength = (weights * np.equal.outer(labels, labels)).sum(axis=1)
    modules = [
        dict(zip(genes[kept][at], strength[at], strict=True)) for at in np.equal.outer(np.unique(labels), labels)
    ]
    return [each for each in modules if len(each) >= 3]
