import sys
from typing import get_args

import numpy as np
import pytest

import sparselmm as slm
from sparselmm.api.fit import FigureKind
from sparselmm.report.figures import FIGURES
from tests import simulated

pytest.importorskip("matplotlib").use("Agg")
pyplot = pytest.importorskip("matplotlib.pyplot")


@pytest.fixture(autouse=True)
def closed_figures():
    pyplot.close("all")  # another file's tests may have left some open
    yield
    pyplot.close("all")


def intervals(collection, axis):
    return np.array([segment[:, axis] for segment in collection.get_segments()])


# Those two need genotypes with a map, or a positive outcome. The tests of markers and of providers draw them.
@pytest.mark.parametrize("kind", [kind for kind in FIGURES if kind not in ("manhattan", "ratios")])
def test_draws_on_the_axes_given(kind, slopes, trial, areas, animals):
    _, ax = pyplot.subplots()
    assert {"areas": areas, "cv": areas, "emmeans": trial, "trend": animals}.get(kind, slopes).plot(kind, ax=ax) is ax
    assert ax.has_data() and len(pyplot.get_fignums()) == 1
    ax.figure.canvas.draw()


def test_the_signature_and_the_docstring_list_every_kind():
    assert set(get_args(FigureKind)) == set(FIGURES)
    assert [kind for kind in FIGURES if f'| `"{kind}"` |' not in slm.Fit.plot.__doc__] == []


def test_the_figure_of_estimators_shows_the_treatment_effect():
    fit = slm.mmrm("y ~ arm * visit + base * visit + ar1(visit | id)", simulated.trial(60))
    ax, last = fit.plot("variances"), fit.differences("arm", by="visit", variance="kr").iloc[-1]
    place = [label.get_text() for label in ax.get_yticklabels()].index("kr")
    assert ax.get_title(loc="left") == "Estimators: test - control at visit v4"
    np.testing.assert_allclose(intervals(ax.collections[0], 0)[place], last[["lower", "upper"]].astype(float))


def test_a_funnel_of_equal_groups_shows_each_mean_against_the_others(hospitals):
    ax = slm.lmm("y ~ 1 + (1 | hospital)", hospitals).plot("funnel")
    means = hospitals.groupby("hospital")["y"].mean()
    np.testing.assert_allclose(ax.collections[0].get_offsets()[:, 1], means - (means.sum() - means) / 39, atol=1e-9)
    assert [text.get_text() for text in ax.texts] == ["H07"]
    assert ax.get_xlabel() == "Precision of the difference from the average"
    # With equal groups, REML makes the variance of those contrasts the one observed.
    precision = ax.collections[0].get_offsets()[0, 0]
    limit = np.interp(precision, *ax.lines[0].get_data())
    assert limit == pytest.approx(1.959964 * means.std() * np.sqrt(1 + 1 / 39), rel=1e-4)


def test_influence_names_the_most_influential(trial):
    distances, ax = trial.influence("id")["cooks_d"], trial.plot("influence")
    np.testing.assert_allclose(intervals(ax.collections[0], 1)[:, 1], distances)
    assert ax.texts[0].get_text() == distances.idxmax()


def test_normalized_residuals_stand_against_the_population_mean(slopes):
    points = slopes.plot("residuals", residual="normalized").collections[0].get_offsets()
    np.testing.assert_allclose(points[:, 0], simulated.slopes(60)["y"] - slopes.residuals(kind="marginal"))


def test_a_trend_by_cohorts_of_ones_own(animals):
    values = animals.ranef("id").query("effect == 'trait[t2]'").set_index("level")["estimate"]
    cohorts = {animal: 2000 + k % 3 for k, animal in enumerate(values.index[:30])}
    line = animals.plot("trend", effect="trait[t2]", by=cohorts).lines[0]
    np.testing.assert_allclose(line.get_xydata(), values.groupby(cohorts).mean().reset_index())
    each = animals.plot("trend", effect="trait[t2]", by="id").lines[0].get_ydata()
    np.testing.assert_allclose(each, values[sorted(set(animals._frame()["id"]))])


def test_residuals_and_fitted_values_add_up_to_the_outcome(slopes):
    points = slopes.plot("residuals", residual="conditional").collections[0].get_offsets()
    np.testing.assert_allclose(points.sum(axis=1), simulated.slopes(60)["y"])


def test_random_effects_are_ranked_with_their_intervals(slopes):
    table = slopes.ranef("id", level=0.8).query("effect == 'time'").sort_values("estimate")
    ax = slopes.plot("ranef", effect="time", level=0.8)
    np.testing.assert_allclose(intervals(ax.collections[0], 0), table[["lower", "upper"]])


def test_a_trajectory_shows_the_subjects_data_and_prediction(slopes):
    rows = simulated.slopes(60).query("id == 's004'")
    line, points = slopes.plot("trajectories", subjects=["s004"]).lines
    np.testing.assert_allclose(points.get_xydata(), rows[["time", "y"]])
    np.testing.assert_allclose(line.get_ydata(), slopes.predict(rows)["estimate"])


def test_means_find_the_visit_and_the_arm(trial):
    ax, table = trial.plot("emmeans"), trial.emmeans("visit", by="arm")
    assert [line.get_label() for line in ax.lines] == ["control", "test"]
    np.testing.assert_allclose(intervals(ax.collections[1], 1), table.query("arm == 'test'")[["lower", "upper"]])


def test_missingness_counts_absent_rows(trial):
    seen = simulated.trial(60).query("arm == 'control'").groupby("visit").size()
    np.testing.assert_allclose(trial.plot("missingness").lines[0].get_ydata(), 100 * (1 - seen / 30))


def test_missingness_with_no_common_visits_shows_the_end_of_follow_up(slopes):
    last = simulated.slopes(60).groupby("id")["time"].max()
    (line,) = slopes.plot("missingness", by=False).lines
    np.testing.assert_allclose(line.get_ydata(), [100 * (last < x).mean() for x in line.get_xdata()], atol=1e-9)


def test_areas_and_estimators(areas, trial):
    points = areas.plot("areas").collections[0].get_offsets()
    np.testing.assert_allclose(points, areas.areas().dropna(subset="direct")[["direct", "estimate"]])
    drawn = intervals(trial.plot("variances", contrast="base").collections[0], 0)
    np.testing.assert_allclose(drawn, trial.compare_variances("base")[["lower", "upper"]])


def test_many_levels_give_few_marks_but_keep_the_extremes(large):
    points = large.plot("residuals").collections[0].get_offsets()
    assert len(points) <= 3000
    assert np.abs(points[:, 1]).max() == large.residuals(kind="pearson").abs().max()
    assert len(large.plot("qq").collections[0].get_offsets()) <= 3000
    assert len(large.plot("ranef").collections[0].get_segments()) == 200


@pytest.mark.parametrize("kind", ["ranef", "trajectories", "emmeans", "missingness", "variances"])
def test_users_text_is_not_mathematics(odd_labels, kind):
    ax = odd_labels.plot(kind)
    ax.figure.canvas.draw()  # raises on the labels' broken TeX, if it is read as such
    if kind == "missingness":
        assert len(ax.get_legend().get_texts()) == 2


@pytest.mark.parametrize(
    ("kind", "options", "message"),
    [
        ("pie", {}, "Choose from"),
        ("ranef", {"efect": "time"}, "Did you mean 'effect'"),
        ("ranef", {"effect": "tine"}, "Did you mean 'time'"),
        ("trajectories", {"subjects": ["nobody"]}, "nobody"),
        ("trajectories", {"subjects": 0}, "from 1 to 50"),
        ("missingness", {"by": "site"}, "site"),
        ("qq", {"ax": 3}, "Axes"),
        ("qq", {"term": "id"}, "'qq' has no option 'term'"),
        ("trend", {}, "dict from level to cohort"),
    ],
)
def test_a_refusal_leaves_no_figure_open(slopes, kind, options, message):
    with pytest.raises(slm.Error, match=message):
        slopes.plot(kind, **options)
    assert not pyplot.get_fignums()


def test_names_the_extra(slopes, monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib.pyplot", None)
    with pytest.raises(slm.Error, match=r"sparselmm\[plot\]"):
        slopes.plot("qq")
