"""The compiled engine's own elementary functions, against NumPy's."""

import numba
import numpy as np
import pytest

from fimtorch.kernels.language import functions

rng = np.random.default_rng(0)
POSITIVE = 10 ** rng.uniform(-200, 200, 2000)
POINTS = np.append(rng.standard_normal((2000, 2)) @ [1, 1j], [0, 1, -1, 1j, -1j, 1 + 1j])


def apply(function, x):
    scalar = numba.njit(lambda value: function(value))
    return np.array([scalar(value) for value in x])


@pytest.mark.parametrize(
    ("name", "exact", "x"),
    [
        ("exp", np.exp, rng.uniform(-600, 600, 2000)),
        ("log", np.log, np.append(POSITIVE, rng.uniform(0.5, 2, 2000))),
        ("log1p", np.log1p, POSITIVE),
    ],
)
def test_relative_error(name, exact, x):
    np.testing.assert_allclose(apply(getattr(functions, name), x), exact(x), rtol=3e-15)


@pytest.mark.parametrize(("real", "complex_", "error"), [("f4", "c8", 1.5e-6), ("f8", "c16", 4e-15)])
def test_absolute_error_of_angles(real, complex_, error):
    angles, points = rng.uniform(-7, 7, 2000).astype(real), POINTS.astype(complex_)
    np.testing.assert_allclose(apply(functions.phasor, angles), np.exp(1j * angles.astype(float)), 0, error)
    np.testing.assert_allclose(
        apply(functions.angle_of, points), np.angle(points.astype(complex) + 0), 0, error
    )
