"""A diagonal matrix with a border is factored without kernels, and must answer as a dense inverse does."""

import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp

import sparselmm as slm
from sparselmm.linalg.sparse import bordered
from sparselmm.linalg.sparse.bordered import Bordered, suits_border
from sparselmm.linalg.sparse.pattern import Pattern
from tests.linalg import matrices


@pytest.mark.parametrize("before", [0, 50, 150])
def test_a_bordered_factor_answers_as_the_dense_inverse(before):
    generator = np.random.default_rng(0)
    order = np.roll(np.arange(450), before)
    scales = sp.diags(generator.uniform(0.5, 2, 450))
    matrix = (scales @ matrices.crossed(300, 150, 12).tocsr()[order][:, order] @ scales).tocsr()
    pattern = Pattern(matrix, np.ones(450, int))
    head = slice(before, before + 300)
    assert suits_border(pattern, head)
    assert not suits_border(pattern, slice(max(before - 1, 0), before + 301))
    factor = Bordered(pattern, head).factor(pattern.values(matrix))

    inverse = np.linalg.inv(matrix.toarray())
    sides = generator.normal(size=(450, 70))
    rows = sp.random(300, 450, 0.02, "csr", random_state=0)
    on_pattern = inverse[np.repeat(np.arange(450), np.diff(pattern.indptr)), pattern.indices]
    assert factor.logdet() == pytest.approx(np.linalg.slogdet(matrix.toarray())[1], rel=1e-12)
    np.testing.assert_allclose(factor.solve(sides), inverse @ sides, atol=1e-11)
    np.testing.assert_allclose(factor.selected_inverse(), on_pattern, atol=1e-12)
    np.testing.assert_allclose(factor.whole_inverse(), inverse, atol=1e-12)
    np.testing.assert_allclose(factor.quadratic_forms(rows), (rows @ inverse @ rows.T).diagonal(), atol=1e-12)
    for wrong in (-pattern.values(matrix), pattern.values(matrix - 0.9 * sp.diags(matrix.diagonal()))):
        with pytest.raises(np.linalg.LinAlgError):
            Bordered(pattern, head).factor(wrong)


def test_a_fit_is_the_same_with_the_kernels(monkeypatch, without_shortcut):
    without_shortcut()
    generator = np.random.default_rng(0)
    data = pd.DataFrame({"user": np.repeat(np.arange(200), 6), "item": generator.integers(25, size=1200)})
    data["x"] = generator.normal(size=1200)
    intercepts, slopes = generator.normal(size=(2, 25))[:, data["item"]]
    data["y"] = generator.normal(size=200)[data["user"]] + intercepts + slopes * data["x"] + generator.normal(size=1200)
    fit = slm.lmm("y ~ x + (x | item) + (1 | user)", data)
    tables = [fit.variance_components(), fit.coefficients(), fit.ranef()]
    monkeypatch.setattr(bordered, "WIDEST_BORDER", 0)
    general = slm.lmm("y ~ x + (x | item) + (1 | user)", data)
    assert "SciPy" in fit.solver
    assert "numba" in general.solver
    general_tables = [general.variance_components(), general.coefficients(), general.ranef()]
    for table, expected in zip(tables, general_tables, strict=True):
        pd.testing.assert_frame_equal(table, expected, rtol=1e-5, atol=1e-8)


@pytest.mark.parametrize("compiled", [False, True])
def test_a_wide_border_is_left_to_kernels_that_are_compiled(compiled, monkeypatch):
    monkeypatch.setattr(bordered, "_has_kernels", lambda: compiled)
    pattern = Pattern(matrices.crossed(500, 400, 25).tocsr(), np.ones(900, int))
    assert suits_border(pattern, slice(0, 500)) != compiled
