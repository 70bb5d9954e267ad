import numpy as np
import pandas as pd
import pytest

import sparselmm as slm
from sparselmm.report.content import Section
from sparselmm.report.text import aligned
from tests import simulated


def row_of(summary, name):
    return next(line.split()[1:] for line in summary.splitlines() if line.split()[:1] == [name])


@pytest.mark.parametrize("options", [{}, {"variance": "gls", "information": "expected", "level": 0.8}])
def test_names_the_estimator_and_shows_its_numbers(slopes, options):
    summary, expected = slopes.summary(**options), slopes.coefficients(**options).loc["time"]
    shown = row_of(summary, "time")
    assert [float(shown[at]) for at in (0, 1, 5, 6)] == pytest.approx(
        expected[["estimate", "se", "lower", "upper"]].tolist(), rel=1e-4
    )
    assert row_of(summary, "Estimator:")[0] == options.get("variance", "mar")
    assert f"{options.get('information', 'observed')} information" in summary
    assert repr(summary) == str(summary)
    assert "NOT CONVERGED" not in summary


def test_dropped_rows_aliases_and_boundary():
    data = simulated.groups(0.0).assign(twice=lambda table: 2 * table["x"])
    data.loc[:1, "g"] = None
    with pytest.warns(slm.ModelWarning):
        fit = slm.lmm("y ~ x + twice + (1 | g)", data)
        summary = fit.summary()
    assert f"68 used, 2 dropped (2 for {next(iter(fit.dropped))})" in summary
    assert row_of(summary, "Aliased:") == ["'twice'"]
    assert row_of(summary, "Boundary:")[0] == "'g':"
    assert "Notes" in summary


def test_residual_structure(trial):
    assert row_of(trial.summary(), "Residual:") == ["us(visit", "|", "id)"]


@pytest.mark.filterwarnings("ignore::sparselmm.errors.ModelWarning")
def test_failure_to_converge_comes_first_and_last(unfinished):
    summary = unfinished.summary()
    assert "NOT CONVERGED" in summary.splitlines()[2] and "NOT CONVERGED" in summary.splitlines()[-1]
    assert "NOT CONVERGED" in summary._repr_html_()


def test_a_huge_factor_leaves_room_for_the_rest(large):
    summary = large.summary()
    assert len(summary.splitlines()) < 40
    assert "Showing 7 of 2,001" in summary
    assert float(row_of(summary, "x")[0]) == pytest.approx(large.fixef["x"], rel=1e-4)


def test_users_text_is_inert(odd_labels):
    summary = odd_labels.summary()
    assert summary.replace("\n", "").isprintable() and "\\x1b[2J" in summary
    page = summary._repr_html_()
    assert "<script" not in page and "<b>" not in page and "&lt;script&gt;" in page


def test_a_misspelt_option_is_refused(slopes):
    with pytest.raises(slm.Error, match="Did you mean 'variance'"):
        slopes.summary(varience="kr")


def test_columns_line_up_under_wide_characters():
    table = pd.DataFrame({"name": ["東京", "Oslo"], "estimate": [-1.5, np.nan]})
    assert aligned(Section("", "", table, one_unit=False)) == ["name  estimate", "東京   -1.5000", "Oslo       NaN"]
