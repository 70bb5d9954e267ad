"""`impute` against a dense calculation, and its inference against refitting and pooling by hand."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import sparselmm as slm
from examples import type_one_error
from tests import simulated
from tests.dense import imputation as dense

VISITS = ["v1", "v2", "v3", "v4"]
MEAN = "y ~ visit * arm + base"
US, BY_ARM, AR1 = (f"{MEAN} + {each}" for each in ("us(visit | id)", "us(visit | arm / id)", "ar1(visit | id)"))
NUMBERS = ["estimate", "se", "df", "p", "lower", "upper"]


def make(n):
    """With gaps and dropout. Subject s003 has no outcome."""
    table = simulated.trial(n=n)[["id", "visit", "arm", "base", "y"]]
    return table.assign(y=(table["y"] + 1.5 * (table["arm"] == "test")).mask(table["id"] == "s003"))


@pytest.fixture(scope="module")
def data():
    return make(80)


def impute(data, formula=US, **options):
    return slm.impute(formula, data, **{"arm": "arm", "reference": "control", **options})


@pytest.fixture(scope="module")
def jump(data):
    return impute(data, strategy="JR")


def by_hand(data, formula, events):
    """Subjects by visits. `events` maps a subject to its strategy and the number of its visits before the event."""
    wide, subjects = data.pivot(index="id", columns="visit", values="y"), data.groupby("id").first()
    out = [
        events.get(r.id, ("MAR",))[0] != "MAR" and VISITS.index(r.visit) >= events[r.id][1] for r in data.itertuples()
    ]
    fit = slm.mmrm(formula, data[~np.array(out)])
    grid = subjects[["arm", "base"]].merge(pd.DataFrame({"visit": VISITS}), how="cross")
    own, reference = (
        fit.predict(rows, variance=None)["estimate"].to_numpy().reshape(-1, 4)
        for rows in (grid, grid.assign(arm="control"))
    )
    sigma = fit.covariance("residual").to_numpy()
    sigma = {"control": sigma[:4, :4], "test": sigma[-4:, -4:]}
    rows = [
        dense.imputed(y, *events.get(who, ("MAR", 4)), own[k], reference[k], sigma[arm], sigma["control"])
        for k, (who, arm, y) in enumerate(zip(wide.index, subjects["arm"], wide.to_numpy(), strict=True))
    ]
    return np.array(rows)


def dropouts(data, strategy):
    last = data.dropna().groupby("id")["visit"].max().map(VISITS.index).reindex(data["id"].unique(), fill_value=-1)
    return {who: (strategy, k + 1) for who, k in last.items() if k < 3}


@pytest.mark.parametrize("formula", [US, BY_ARM])
@pytest.mark.parametrize("strategy", ["MAR", "JR", "CR", "CIR", "LMCF"])
def test_each_strategy(data, formula, strategy):
    table = data.dropna() if strategy == "LMCF" else data
    found = impute(table.sample(frac=1, random_state=0), formula, strategy=strategy).completed()
    assert_allclose(found["y"], by_hand(table, formula, dropouts(table, strategy)).ravel(), atol=1e-5)
    assert found["imputed"].sum() == len(found) - table["y"].count() and found.notna().all(axis=None)


def test_events_subject_by_subject(data):
    rng = np.random.default_rng(0)
    events = pd.DataFrame({"id": data["id"].unique()[4:34], "visit": rng.choice(VISITS[1:], 30)})
    events["strategy"] = ["MAR", "jr", "CR", "CIR", "LMCF", None] * 5
    listed = {r.id: (r.strategy.upper(), VISITS.index(r.visit)) for r in events.fillna("CIR").itertuples()}
    imputed = impute(data, BY_ARM, strategy="CIR", events=events)
    assert_allclose(imputed.completed()["y"], by_hand(data, BY_ARM, listed).ravel(), atol=1e-5)
    assert imputed.fit.nobs < data["y"].count() == (~imputed.completed()["imputed"]).sum()
    assert_allclose(impute(data, BY_ARM, events=imputed.events).completed()["y"], imputed.completed()["y"])


def test_a_second_coding_of_the_arm_follows_it(data):
    coded = impute(data.assign(code=(data["arm"] == "test") * 5), BY_ARM.replace("arm /", "code /"), strategy="JR")
    assert_allclose(coded.completed()["y"], impute(data, BY_ARM, strategy="JR").completed()["y"], atol=1e-6)


def ancova(completed, columns=("base",)):
    """By visit: the two arms' means at the average covariates, their difference, and its variance."""
    found = []
    for _, rows in completed.groupby("visit"):
        covariates = pd.get_dummies(rows[list(columns)], drop_first=True).astype(float)
        x = np.c_[np.ones(len(rows)), rows["arm"] == "test", covariates - covariates.mean()]
        b, (squares,), *_ = np.linalg.lstsq(x, rows["y"], rcond=None)
        found.append([b[0], b[0] + b[1], b[1], squares / (len(x) - len(b)) * np.linalg.inv(x.T @ x)[1, 1]])
    return np.array(found)


@pytest.mark.parametrize(
    ("formula", "inference", "method"), [(US + " + site", "jackknife", "REML"), (AR1, "anchored", "ML")]
)
def test_the_jackknife_equals_refitting(formula, inference, method):
    data = make(26).assign(site=lambda d: np.where(d["id"] == "s004", "lone", np.where(d["id"] < "s013", "a", "b")))
    columns, delta = ["base", "site"], {"test": 0.7, "control": -0.2}

    def completed(table, strategy):
        return (
            impute(table, formula, strategy=strategy, method=method).completed(delta=delta).set_index(["id", "visit"])
        )

    shift = (completed(data, "CIR")["y"] - completed(data, "MAR")["y"]) * (inference == "anchored")
    samples = []
    for who in data["id"].unique():
        table = completed(data[data["id"] != who], "MAR" if inference == "anchored" else "CIR")
        samples.append(ancova(table.assign(y=table["y"] + shift).reset_index(), columns))
    imputed, se = impute(data, formula, strategy="CIR", method=method), np.sqrt(25 * np.var(samples, axis=0))
    options, whole = (
        {"covariates": columns, "delta": delta, "inference": inference},
        ancova(completed(data, "CIR"), columns),
    )
    assert_allclose(imputed.differences(**options)[["estimate", "se"]], np.c_[whole[:, 2], se[:, 2]], rtol=5e-5)
    assert_allclose(
        imputed.means(**options)[["estimate", "se"]].T, [whole[:, :2].ravel(), se[:, :2].ravel()], rtol=5e-5
    )


def test_numbered_sites_as_a_covariate(data):
    table = data.assign(site=700 + data["id"].str[1:].astype(int) // 6)
    formula, options = AR1 + " + factor(site)", {"inference": "rubin", "draws": 2}
    numbered, text = (impute(each, formula) for each in (table, table.astype({"site": str})))
    expected = numbered.differences(covariates="factor(site)", **options)
    each = [ancova(rows.astype({"site": str}), ["site"]) for _, rows in numbered.completed(draws=2).groupby("draw")]
    assert_allclose(expected["estimate"], np.mean(each, axis=0)[:, 2])
    for imputed in (numbered, text):
        assert_allclose(imputed.differences(covariates="site", **options)[NUMBERS], expected[NUMBERS], rtol=1e-6)


def test_rubins_rules_pool_the_completed_tables(jump):
    options = {"delta": 0.5, "draws": 8, "seed": 3}
    each = np.array([ancova(table) for _, table in jump.completed(**options).groupby("draw")])
    between = (1 + 1 / 8) * each[:, :, 2].var(0, ddof=1)
    total = each[:, :, 3].mean(0) + between
    df = 1 / ((between / total) ** 2 / 7 + 1 / (78 / 80 * 77 * (1 - between / total)))
    estimate, se = each[:, :, 2].mean(0), np.sqrt(total)
    expected = [estimate, se, df, 2 * stats.t.sf(np.abs(estimate / se), df), *stats.t.interval(0.95, df, estimate, se)]
    assert_allclose(jump.differences(covariates="base", inference="rubin", **options)[NUMBERS].T, expected, rtol=1e-8)
    assert not jump.completed(draws=2, seed=1).equals(jump.completed(draws=2, seed=2))


def test_random_imputations_agree_with_the_closed_form():
    data = simulated.trial(n=150, gaps=False)
    roles = {"outcome": "y", "subject": "id", "visit": "visit", "arm": "arm", "reference": "control"}
    closed = slm.multiple_imputation(data, covariates="base", **roles)
    found = impute(data, US + " + base:visit").differences(covariates="base", inference="rubin", draws=1000)
    assert (np.abs(found["estimate"] - closed["estimate"]) <= 4 * found["estimate_error"] + 1e-9).all()
    assert (np.abs(found["se"] - closed["se"]) <= 4 * found["se_error"] + 1e-9).all()
    assert 0 < found.attrs["sampling_error"] < 0.03


def test_the_draws_of_a_structure_have_the_spread_of_the_fit(data):
    """A subject with no outcome is drawn with the variance of a new observation."""
    imputed = impute(data, AR1)
    drawn = imputed.completed(draws=2000).query("id == 's003'")
    new = imputed.fit.predict(drawn[:4], interval="observation")
    assert_allclose(drawn.groupby("visit")["y"].mean(), new["estimate"], atol=0.04)
    assert_allclose(drawn.groupby("visit")["y"].var(), new["mse"], rtol=0.15)
    means = drawn["y"].to_numpy().reshape(-1, 2, 4).mean(1)  # of antithetic pairs, in which the noise cancels
    assert_allclose(means.std(0), imputed.fit.predict(drawn[:4])["se"], rtol=0.1)


def test_delta_moves_what_follows_dropout(data, jump):
    moved = jump.completed(delta=2)["y"] - jump.completed()["y"]
    table, events = jump.completed(), dropouts(data, "JR")
    late = [r.arm == "test" and VISITS.index(r.visit) >= events.get(r.id, (0, 4))[1] for r in table.itertuples()]
    assert_allclose(moved, 2.0 * np.array(late), atol=1e-12)
    assert (table["imputed"] & (table["arm"] == "test")).sum() > sum(late)


@pytest.mark.parametrize("options", [{}, {"inference": "anchored", "level": 0.9}, {"inference": "rubin", "draws": 10}])
def test_the_tipping_point(jump, options):
    delta = jump.tipping_point(visit="v4", covariates=["base"], **options)
    last = jump.differences(covariates=["base"], delta=delta, **options).iloc[-1]
    assert delta < 0 and last["p"] == pytest.approx(1 - options.get("level", 0.95)) and abs(last["lower"]) < 1e-8


def test_no_tipping_point(data, jump):
    with pytest.warns(slm.ModelWarning, match="not significant even with no delta"):
        assert np.isnan(jump.tipping_point(visit="v4", level=1 - 1e-15))
    with pytest.warns(slm.ModelWarning, match="no outcome imputed"):
        assert np.isnan(impute(data.dropna()[:120]).tipping_point(visit="v1", level=0.5))


def test_the_figure(jump):
    figure = pytest.importorskip("matplotlib.figure").Figure()
    ax = jump.plot(visit="v4", ax=figure.subplots())
    deltas, estimates = ax.lines[0].get_data()
    assert estimates[0] == pytest.approx(jump.differences(delta=deltas[0])["estimate"].iloc[-1])
    assert ax.lines[-1].get_xdata()[0] == pytest.approx(jump.tipping_point(visit="v4"))


def test_the_figure_of_a_margin(jump):
    figure = pytest.importorskip("matplotlib.figure").Figure()
    margin = jump.differences()["estimate"].iloc[-1] / 20
    ax = jump.plot(visit="v4", null=margin, ax=figure.subplots())
    assert ax.lines[1].get_ydata()[0] == margin
    assert ax.lines[-1].get_xdata()[0] == pytest.approx(jump.tipping_point(visit="v4", null=margin))


def test_three_arms(data):
    table = data.assign(arm=data["arm"].mask(data["id"].str[-1].isin(["1", "5"]), "low"))
    imputed = impute(table[table["id"] < "s040"], AR1, strategy="JR")
    means = imputed.means().pivot(index="visit", columns="arm", values="estimate")
    assert_allclose(imputed.differences()["estimate"], means[["low", "test"]].sub(means["control"], axis=0).stack())
    with pytest.raises(slm.Error, match="Choose one, with arm="):
        imputed.tipping_point(visit="v4")
    delta = imputed.tipping_point(visit="v4", arm="test", level=0.8)
    assert imputed.differences(delta={"test": delta})["p"].iloc[-1] == pytest.approx(0.2)


@pytest.mark.parametrize(("scale", "shift"), [(1e8, 0), (1e-8, 0), (1, 1e6)])
def test_units_and_storage_do_not_matter(scale, shift):
    data = make(24)
    changed = data.assign(y=data["y"] * scale + shift).astype({"arm": "category", "base": "Float64"}).set_index("id")
    found, expected = (impute(table, AR1, strategy="JR").differences(covariates="base") for table in (changed, data))
    assert_allclose(found[["estimate", "se"]] / scale, expected[["estimate", "se"]], rtol=1e-4)


def test_visits_with_no_evident_order_warn(data):
    names = dict(zip(VISITS, ["early", "middle", "late", "end"], strict=True))
    with pytest.warns(slm.ModelWarning, match="in the order 'early', 'end'.*Categorical"):
        impute(data.assign(visit=data["visit"].map(names)))
    ordered = impute(data.assign(visit=pd.Categorical(data["visit"].map(names), names.values())), strategy="JR")
    assert_allclose(ordered.completed()["y"], impute(data, strategy="JR").completed()["y"], atol=1e-6)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"events": {"id": ["s001", "s002"], "visit": ["v0", "v2"]}}, "subjects 's001' are at no visit"),
        ({"events": {"id": ["s001", "nobody"], "visit": ["v2", "v2"]}}, "the data lack: 'nobody'"),
        ({"events": {"id": ["s001", "s001"], "visit": ["v2", "v3"]}}, "several rows for subjects 's001'"),
        ({"events": {"id": ["s001"], "visit": ["v2"], "strategy": ["J2R"]}}, "'s001' have the strategy 'J2R'"),
        ({"events": {"patient": ["s001"], "visit": ["v2"]}}, "needs the columns 'id' and 'visit'"),
        ({"strategy": "LMCF"}, "'s003' have their event at the first visit"),
        ({"strategy": "J2R"}, "Choose from 'MAR'"),
        ({"reference": "Control"}, "no arm.*Did you mean 'control'"),
        ({"arm": "group"}, "column of arms"),
        ({"formula": US + " + (1 | arm)"}, "no random term"),
    ],
)
def test_bad_arguments(data, options, message):
    with pytest.raises(slm.Error, match=message):
        impute(data, **options)


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (lambda d: d.assign(base=d["base"].mask(d["id"] == "s007")), "'base' is missing for subjects 's007'"),
        (lambda d: d.assign(base=d["base"].mask(d.index == 0)), "'base' is missing for subjects 's000'"),
        (lambda d: d.assign(base=d["base"] + d.index), "'base' is missing for subjects 's000'.*changes over time"),
        (lambda d: d.assign(arm=d["arm"].mask(d.index == 0, "test")), "'arm' changes within subjects 's000'"),
        (lambda d: d.assign(visit=d["visit"].mask(d.index == 4)), "no 'visit'.*row 4"),
        (lambda d: pd.concat([d, d[:1]]), "subject s000 at visit v1"),
        (lambda d: d.assign(y=d["y"].mask(d["visit"] == "v3")), "Nobody has an outcome.*'v3'"),
        (lambda d: d.query("arm == 'test' or visit != 'v4'"), "cannot estimate the means.*'v4'"),
    ],
)
@pytest.mark.filterwarnings("ignore:Dropped 1 aliased")
def test_bad_data(data, damage, message):
    with pytest.raises(slm.Error, match=message):
        impute(damage(data))


def test_bad_analyses(data, jump):
    for options, message in [
        ({"covariates": ["bse"]}, "Did you mean 'base'"),
        ({"covariates": ["y"]}, "given twice"),
        ({"delta": {"tset": 1}}, "Did you mean 'test'"),
        ({"delta": np.inf}, "finite number"),
        ({"inference": "rubin", "draws": 1}, "2 or more"),
        ({"level": 95}, "between 0 and 1"),
    ]:
        with pytest.raises(slm.Error, match=message):
            jump.differences(**options)
    with pytest.warns(slm.ModelWarning, match="ignores 'draws'"):
        jump.differences(draws=10)
    with pytest.raises(slm.Error, match="'age' is missing for subjects 's009'"):
        impute(data.assign(age=data["base"].mask(data["id"] == "s009"))).differences(covariates=["age"])


def test_the_simulation_of_the_type_one_error():
    results = pd.concat([type_one_error.analyse(number, size=40, seed=1) for number in range(2)])
    table = type_one_error.report(results)
    assert len(table) == 5 and table.notna().all(axis=None)
    assert table.loc[("JR", "jackknife"), "mean se"] < table.loc[("JR", "anchored"), "mean se"]
