"""The judge of `fit_many` and `regress_many`: a loop over `fit` or `regress`."""

import pickle
import warnings

import numpy as np
import pytest

import fasttrunc as ft


def quietly(func, *args, **options):
    """The value or the error, and the classes of the warnings."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            value = func(*args, **options)
        except (ValueError, TypeError) as error:
            value = error
    return value, [each.category for each in caught]


def assert_same(results, singles, within=1e-6, of_errors=1e-5):
    """`singles` are what `quietly` gave for each set. `within` is in standard errors."""
    assert len(results) == len(singles)
    stored = pickle.loads(pickle.dumps(results))
    for i, (single, _) in enumerate(singles):
        if isinstance(single, Exception):
            assert results.status[i] == "invalid" and np.isnan(results.cov[i]).all() and np.isnan(results.loglik[i])
            with pytest.raises(type(single)) as raised:
                stored[i]
            assert str(raised.value) == str(single)
            continue
        own = stored[i]
        assert type(own) is type(single) and results.status[i] == own.status == single.status, i
        assert results.n_samples[i] == pytest.approx(single.n_samples) == own.n_samples
        if not single.converged:
            continue
        for name in ("mean" if isinstance(single, ft.FitResult) else "coef"), "cov":
            expected, errors = getattr(single, name), getattr(single, f"{name}_se")
            for found in getattr(results, name)[i], getattr(own, name):
                assert (np.abs(found - expected) <= within * errors).all(), (i, name)
            np.testing.assert_allclose(getattr(results, f"{name}_se")[i], errors, rtol=of_errors, err_msg=f"{i}")
            np.testing.assert_allclose(getattr(results, f"{name}_se")[i], getattr(own, f"{name}_se"), rtol=1e-4)
        slack = 1e-6 + 4 * np.hypot(own.loglik_error, single.loglik_error) + 10 * within**2
        assert results.loglik[i] == pytest.approx(single.loglik, abs=slack)
        assert results.loglik[i] == pytest.approx(own.loglik, abs=1e-6)
        assert own.mass == pytest.approx(single.mass, rel=10 * of_errors)
        if within < 1e-3:
            np.testing.assert_allclose(own.conf_int(method="natural"), single.conf_int(method="natural"), rtol=1e-3)
            assert own._cells == single._cells and own._weighted_rows == single._weighted_rows


def assert_warned_alike(heard, singles):
    """Once for each kind that any single fit gave. A set that is refused counts as one that did not converge."""
    expected = {kind for _, kinds in singles for kind in kinds}
    expected |= {ft.ConvergenceWarning for value, _ in singles if isinstance(value, Exception)}
    assert sorted(heard, key=str) == sorted(expected, key=str)


def alone(results):
    """How many sets needed a fit of their own."""
    return len(results._alone) + len(results._errors)
