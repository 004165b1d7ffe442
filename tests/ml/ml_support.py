"""Look-ups and samples that the estimators' tests share."""

import warnings

import numpy as np
import pandas as pd

import pacm

THREE_FACTORS = "visual =~ x1 + x2 + x3\ntextual =~ x4 + x5 + x6\nspeed =~ x7 + x8 + x9\n"
ITEMS = [f"x{i}" for i in range(1, 10)]


def fit(*arguments, **options):
    """A fit whose warnings are left to be read from `Fit.warnings`."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", pacm.PacmWarning)
        return pacm.fit(*arguments, **options)


def keyed(table, column="est", group=None):
    """One column of a fit's estimates or of a like table, indexed by names such as "y ~ x"."""
    table = getattr(table, "estimates", table)
    table = table if group is None else table[table["group"] == group]
    sides = zip(*(table[side].tolist() for side in ("lhs", "op", "rhs")), strict=True)
    names = [" ".join(parts).strip() for parts in sides]
    values = dict(zip(names, table[column], strict=True))
    for name, value in list(values.items()):
        values.setdefault(" ~~ ".join(reversed(name.split(" ~~ "))), value)
    return pd.Series(values)


def close(actual, expected, tolerance=1e-8, relative=0.0):
    actual, expected = np.asarray(actual, dtype=float), np.asarray(expected, dtype=float)
    assert actual.size and np.isfinite(expected).all()
    np.testing.assert_allclose(actual, expected, atol=tolerance, rtol=relative)


def matches(found, expected, tolerance, column="est"):
    close(keyed(found, column)[list(expected)], list(expected.values()), tolerance)


def labelled(matrix, names):
    return pd.DataFrame(matrix, index=names, columns=names)


def factor_population(loadings, correlations):
    """The model text and the item correlations of factors f0, f1... with items x0_0, x0_1..."""
    names = [[f"x{k}_{i}" for i in range(len(block))] for k, block in enumerate(loadings)]
    text = "".join(f"f{k} =~ {' + '.join(block)}\n" for k, block in enumerate(names))
    owner = np.repeat(np.arange(len(names)), [len(block) for block in names])
    flat = np.concatenate(loadings)
    matrix = np.outer(flat, flat) * np.asarray(correlations)[np.ix_(owner, owner)]
    np.fill_diagonal(matrix, 1)
    return text, labelled(matrix, [name for block in names for name in block])


def chain(count, slope=0.5):
    """The correlations of variables that each cause the next."""
    return slope ** np.abs(np.subtract.outer(np.arange(count), np.arange(count)))


def draw(cov, n, seed):
    noise = np.random.default_rng(seed).standard_normal((n, len(cov)))
    return pd.DataFrame(noise @ np.linalg.cholesky(cov).T, columns=cov.columns)


def jacobian(function, point, step=1e-6):
    shifts = np.eye(len(point)) * step
    return np.array([function(point + h) - function(point - h) for h in shifts]).T / (2 * step)
