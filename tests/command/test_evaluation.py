"""A breeding programme's routine evaluation, from the command."""

import re
import shlex
from pathlib import Path
from unittest import mock

import numpy as np
import pandas as pd
import pytest

import sparselmm as slm
from benchmarks import workloads
from examples import routine_evaluation
from sparselmm.command import evaluation, out_folder
from sparselmm.engine.equations.sparse import SparseEquations, SparseFactor
from sparselmm.linalg.sparse.cholesky import Cholesky
from sparselmm.report.page import Page
from tests import simulated

GUIDE = Path(__file__).parents[2] / "docs" / "breeding.md"
TABLE = simulated.pedigree(size=20)
KNOWN = {"A": slm.Pedigree(TABLE)}
RECORDS = simulated.animal_records(TABLE, repeats=4, slope=1.0)
ANIMAL = ["records.csv", "y ~ sex + (1 | gr(id, cov=A))", "--pedigree", "A=pedigree.csv"]
BASE = list(TABLE["id"][20:40])
NUMBERS = ["estimate", "mse", "reliability"]


def no_report(context):
    """A report takes longer than all the rest of a run."""
    return Page("", [])


@pytest.fixture
def files(monkeypatch):
    monkeypatch.setattr(out_folder, "report_page", no_report)
    TABLE.to_csv("pedigree.csv", index=False)
    RECORDS.assign(z=RECORDS["y"] ** 2).to_csv("records.csv", index=False)
    Path("base.txt").write_text("\n".join(BASE))


def test_the_five_commands_of_the_guide(run, monkeypatch):
    pytest.importorskip("matplotlib")
    routine_evaluation.write_files(Path(), lambs=100)
    script = re.search(r"```sh\n(.*?)```", GUIDE.read_text(encoding="utf-8"), re.DOTALL)[1].replace("\\\n", "")
    commands = [line for line in script.splitlines() if line.startswith("sparselmm")]
    assert len(commands) == 5
    for command in commands:
        words, _, target = command.partition(" > ")
        with monkeypatch.context() as patched:
            if not words.endswith("--out this_month"):  # one report is enough
                patched.setattr(out_folder, "report_page", no_report)
            status, output, messages = run(*shlex.split(words)[1:])
        assert status == 0 and "warning" not in messages, messages
        if target:
            Path(target).write_text(output)

    base = pd.read_csv("base.txt", header=None)[0]
    last_year = slm.load("last_year/fit.slm")
    known = {"H": slm.SingleStep(slm.Pedigree("pedigree.csv"), "chip.ped")}
    earlier = {"variances": last_year, "variances_vcov": last_year}
    fit = slm.lmm(routine_evaluation.FORMULA, "records.csv", covariances=known, **earlier)

    values = pd.read_csv("this_month/breeding_values.csv", index_col="level")
    expected = fit.ranef("id", base=base).pivot(index="level", columns="effect").loc[values.index]
    for trait in ("weight", "fat"):
        np.testing.assert_allclose(values[trait], expected["estimate", f"trait[{trait}]"], atol=1e-8)
        np.testing.assert_allclose(values[f"{trait}_reliability"], expected["reliability", f"trait[{trait}]"], 1e-6)

    lambs = fit.candidates("id", slm.read_genotypes("lambs.ped"), pedigree=slm.Pedigree("lambs.csv"), base=base)
    np.testing.assert_allclose(pd.read_csv("lambs_values.csv")[NUMBERS], lambs[NUMBERS], rtol=1e-6)
    checks = slm.validate(last_year, fit, "id", levels=range(401, 501), base=base)
    np.testing.assert_allclose(pd.read_csv("validation.csv")[["estimate", "se"]], checks[["estimate", "se"]], 1e-6)

    markers = pd.read_csv("this_month/marker_effects.csv")
    assert markers.loc[2, ["marker", "chromosome", "position", "allele"]].tolist() == ["snp2", 1, 2_000_000, "G"]
    np.testing.assert_allclose(markers[["estimate", "p"]], fit.marker_effects("id")[["estimate", "p"]], rtol=1e-6)
    report = Path("this_month/report.html").read_text(encoding="utf-8")
    assert "Marker tests: trait[fat]" in report
    assert "the mean of 100 base animals" in report


@pytest.mark.parametrize("saved_by", ["command", "python"])
def test_a_rerun_keeps_the_coding_and_carries_the_error(saved_by, run, files, monkeypatch):
    formula = "y ~ sex + (0 + legendre(age, 1) | gr(id, cov=A))"
    earlier = slm.lmm(formula, RECORDS, covariances=KNOWN)
    words = ["fit", "records.csv", formula, *ANIMAL[2:]]
    if saved_by == "python":
        earlier.save("saved")
    else:
        run(*words, "--out", "saved")
        monkeypatch.setattr(evaluation, "load", lambda path: pytest.fail("the saved equations were solved"))
    status, _, messages = run(*words, "--where", "age > 0", "--variances", "saved", "--out", "rerun")
    assert (status, messages) == (0, "")
    options = {"variances": earlier, "variances_vcov": earlier, "coding": earlier}
    expected = slm.lmm(formula, RECORDS[RECORDS["age"] > 0], covariances=KNOWN, **options).ranef()
    np.testing.assert_allclose(pd.read_csv("rerun/ranef.csv")[NUMBERS], expected[NUMBERS], rtol=1e-5, atol=1e-7)


def test_a_start_saves_steps_and_may_be_of_another_model(run, result, files):
    run("fit", *ANIMAL, "--out", "saved")
    cold = result(*ANIMAL)
    warm = result(*ANIMAL, "--start", "saved")
    assert warm["iterations"] < cold["iterations"]
    assert warm["deviance"] == pytest.approx(cold["deviance"])
    slopes = ["records.csv", "y ~ sex + (age | gr(id, cov=A))", *ANIMAL[2:]]
    assert result(*slopes, "--start", "saved")["deviance"] == pytest.approx(result(*slopes)["deviance"])


@pytest.mark.parametrize(
    ("formula", "flags", "cause"),
    [
        ("z ~ sex + (1 | gr(id, cov=A))", [], "its outcome is 'y', and here it is 'z'"),
        ("y ~ sex + (1 | gr(id, cov=A)) + (1 | id)", [], "its random part is"),
        ("y ~ sex + (1 | gr(id, cov=A))", ["--weights", "z"], "its residual is"),
        ("y ~ sex + (1 | gr(id, cov=A))", ["--family", "gamma"], "its family is 'normal'"),
    ],
)
def test_variances_from_another_model_are_refused(formula, flags, cause, run, files):
    run("fit", *ANIMAL, "--out", "saved")
    status, _, message = run("fit", "records.csv", formula, *ANIMAL[2:], *flags, "--variances", "saved")
    assert status == 2
    assert f"was saved from another model: {cause}" in message


@pytest.mark.parametrize("text", ["{}", "id\n{}\n", "Animal_ID\r\n{}\r\n\r\n", "born,id\n{}"])
def test_the_base_may_have_a_header_and_other_columns(text, run, files):
    prefix = "2020," if "," in text else ""
    Path("base.txt").write_text(text.format("\n".join(prefix + animal for animal in BASE)))
    assert "the mean of 20 base animals" in " ".join(run("fit", *ANIMAL, "--base", "base.txt")[1].split())


@pytest.mark.parametrize(
    ("text", "cause"),
    [("a020\nb7\n", "1 of 2 animals that are not in the pedigree"), ("a020 a021", "not clear"), ("id\n", "no animals")],
)
def test_a_bad_base_is_refused(text, cause, run, files):
    Path("base.txt").write_text(text)
    status, _, message = run("fit", *ANIMAL, "--base", "base.txt")
    assert status == 2
    assert cause in message


def test_with_groups_the_summary_asks_for_a_base(run, files):
    TABLE.fillna({"sire": "rams", "dam": "ewes"}).to_csv("pedigree.csv", index=False)
    words = ["fit", *ANIMAL, "--pedigree-groups", "rams,ewes"]
    assert "give them as --base" in " ".join(run(*words)[1].split())
    assert "count the error of the unknown-parent groups" in " ".join(run(*words, "--base", "base.txt")[1].split())


def test_gblup_lists_its_problems_and_scores_candidates_from_the_saved_fit_alone(run, files):
    records, markers = simulated.genotyped(count=300)
    new = markers[-2:]
    markers = markers[:-2].assign(m000=0)
    markers.iloc[-1] = markers.iloc[0]
    records.to_csv("lines.csv", index=False)
    markers.rename_axis("id").to_csv("chip.csv")
    new.rename_axis("id").to_csv("new.csv")
    model = ["lines.csv", "y ~ x + (1 | gr(id, cov=G))", "--hold", "residual=2"]
    run("fit", *model, "--genotypes", "G=chip.csv", "--genotypes-min-maf", "0.01", "--out", "saved")
    Path("chip.csv").unlink()

    problems = pd.read_csv("saved/genotype_problems.csv").astype(object).fillna("")
    assert problems[["problem", "id", "other", "marker"]].to_numpy().tolist() == [
        ["duplicate", "l042", "l000", ""],
        ["dropped marker: minor allele frequency", "", "", "m000"],
    ]
    Path("values.csv").write_text(run("candidates", "saved", "new.csv")[1])
    kept = markers.drop(columns="m000")
    fit = slm.lmm(model[1], records, covariances={"G": slm.genomic_relationship(kept)}, hold={"residual": 2})
    expected = fit.candidates("id", new, markers=kept)
    np.testing.assert_allclose(pd.read_csv("values.csv")[NUMBERS], expected[NUMBERS], rtol=1e-6)


def test_single_step_lists_a_conflict_with_a_parent(run, files):
    genes = np.random.default_rng(0).binomial(2, 0.5, (20, 300))
    markers = pd.DataFrame(genes, pd.Index(TABLE["id"][:20], name="id")).add_prefix("m")  # the founders
    lamb = TABLE.dropna().iloc[0]
    markers.loc[lamb["id"]] = markers.loc[lamb["dam"]].where(np.arange(300) % 2 == 0, 1)  # not its sire's
    markers.to_csv("chip.csv")
    run("fit", *ANIMAL, "--genotypes", "A=chip.csv", "--no-marker-effects", "--out", "saved")
    problems = pd.read_csv("saved/genotype_problems.csv")
    assert problems[["id", "other"]].to_numpy().tolist() == [[lamb["id"], lamb["sire"]]]


def test_a_rerun_orders_factors_and_inverts_its_equations_once(run, files, monkeypatch):
    records, pedigree = workloads.animal(1000)
    records.to_csv("records.csv", index=False)
    pedigree.to_csv("pedigree.csv", index=False)
    pedigree["id"][400:500].to_csv("base.txt", index=False)
    words = ["fit", *ANIMAL, "--base", "base.txt", "--no-exact"]  # sampled, as the errors of a large pedigree are
    run(*words, "--out", "saved")
    steps = [(SparseEquations, "__init__"), (SparseFactor, "__init__"), (Cholesky, "selected_inverse")]
    spies = [mock.create_autospec(getattr(*step), side_effect=getattr(*step)) for step in steps]
    for step, spy in zip(steps, spies, strict=True):
        monkeypatch.setattr(*step, spy)
    assert run(*words, "--variances", "saved", "--out", "rerun")[0] == 0
    assert [spy.call_count for spy in spies] == [1, 1, 1]


def test_wide_records_are_predicted_with_a_row_for_each_trait(run, files):
    run("fit", "records.csv", "cbind(y, z) ~ trait * sex", "--out", "saved")
    Path("new.csv").write_text("sex\nF\nM\n")
    Path("predicted.csv").write_text(run("predict", "saved", "new.csv")[1])
    predicted = pd.read_csv("predicted.csv", index_col=["sex", "trait"])["estimate"]
    means = pd.read_csv("records.csv").groupby("sex")[["y", "z"]].mean().stack()
    np.testing.assert_allclose(predicted, means[predicted.index])
