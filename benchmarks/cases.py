"""What is measured. The peers' environment imports this too, so it needs the standard library alone."""

from __future__ import annotations

from dataclasses import dataclass, replace

US = "sparselmm"
BACKENDS = {f"{US} cholmod": "cholmod"}
R_PEERS = ("lme4", "nlme", "glmmTMB")
PEERS = (*R_PEERS, "statsmodels", "mixedlm", "mixedlm-rs", "gpboost", "glimix-core")


@dataclass(frozen=True)
class Case:
    """One workload and its model.

    Attributes:
        workload: A generator of workloads.py, or a real data set.
        fixed: The formula's fixed part. `groups` and `slope` give the random part in the form that peers need.
        residual: As in `lmm`.
        task: The module of this folder that measures sparselmm.
        solver: As in `lmm`.
        peers: Those that can fit the model, the likely fastest first.
        loops: Fits in one timed run, for a model too quick to time singly.
        backends: Whether CHOLMOD is also timed.
        mses: Whether every prediction's MSE is also timed.
        shuffled: Whether a registry has text identifiers, and each patient's rows spread over the files.
        workers: Of a registry's cluster.
        tenth: The case of which this is ten times the size.
        by_default: False for a case that runs only when named.
        link: Of a binary outcome; "" for a normal one.
    """

    name: str
    title: str
    workload: str
    size: int = 0
    fixed: str = ""
    groups: tuple[str, ...] = ()
    slope: str = ""
    residual: str | None = None
    task: str = "fits"
    solver: str = "auto"
    peers: tuple[str, ...] = ()
    loops: int = 1
    backends: bool = False
    mses: bool = False
    shuffled: bool = False
    workers: int = 2
    tenth: str = ""
    by_default: bool = True
    link: str = ""

    @property
    def formula(self) -> str:
        return self.fixed + "".join(f" + ({self.slope or 1} | {group})" for group in self.groups)


# statsmodels and nlme can cross two factors only through dense matrices, and mixedlm-rs takes one factor.
_ONE_FACTOR = ("mixedlm-rs", "lme4", "gpboost", "mixedlm", "nlme", "statsmodels")
_SLOPES = "y ~ arm * time + age"
_TRIAL = "y ~ 0 + visit + base:visit + arm:visit + us(visit | id)"
_ANIMAL = "y ~ sex + age + (1 | herd) + (1 | gr(id, cov=A))"
_TRAITS = "y ~ 0 + trait:factor(herd) + trait:sex + (0 + trait | gr(id, cov=A))"
_BCVA = "BCVA_CHG ~ BCVA_BL + RACE + ARMCD * AVISIT + us(AVISIT | USUBJID)"
_CASE_MIX = "died ~ age + sex + severity + diagnosis"
_AGGRESSION = "y ~ Anger + Gender + btype + situ"
_FIELD = "sp_exp(row, col | site)"


def _simulated(workload: str, size: int, fixed: str, *random: object, **options: object) -> Case:
    return Case(f"{workload}-{size}", f"{workload} {size}", workload, size, fixed, *random, **options)  # type: ignore[arg-type]


def _tenfold(case: Case) -> Case:
    size = 10 * case.size
    name, title = f"{case.workload}-{size}", f"{case.workload} {size}"
    return replace(case, name=name, title=title, size=size, peers=(), tenth=case.name, by_default=False)


def _on_dask(rows: int, shuffled: bool = False, workers: int = 2) -> Case:
    name = f"{'shuffled' if shuffled else 'dask'}-{rows / 1e6:g}" + "-alone" * (workers == 1)
    title = f"{rows / 1e6:g} million rows on Dask" + ", shuffled" * shuffled + ", one worker" * (workers == 1)
    options = {"task": "registry", "shuffled": shuffled, "workers": workers, "by_default": rows < 1e7}
    return Case(name, title, "slopes", rows, _SLOPES, ("id",), "time", **options)  # type: ignore[arg-type]


def _deaths_on_dask(rows: int) -> Case:
    name = f"deaths-dask-{rows / 1e6:g}"
    title = f"{rows / 1e6:g} million rows of deaths on Dask"
    return Case(name, title, "deaths", rows, _CASE_MIX, ("hospital",), task="hospitals", by_default=rows < 1e7)


def _iterated(workload: str, size: int, name: str = "", **options: object) -> Case:
    fixed, groups = ("y ~ x", ("user", "item")) if workload == "ratings" else (_ANIMAL, ())
    case = _simulated(workload, size, fixed, groups, solver="iterative", by_default=size < 1e6, **options)
    name = name or "iterative"
    return replace(case, name=f"{case.name}-{name}", title=f"{case.title}, {name}")


def _rerun(animals: int) -> Case:
    title = f"animal {animals}, rerun"
    return Case(f"rerun-{animals}", title, "animal", animals, _ANIMAL, task="rerun", by_default=animals < 1e6)


_RICHER = (
    _simulated(
        "registry",
        100_000,
        f"{_SLOPES} + factor(year) + diagnosis",
        ("id", "hospital"),
        "time",
        peers=("lme4", "gpboost"),
        mses=True,
    ),
    _simulated("serial", 100_000, _SLOPES, ("id",), "time", "sp_exp(time | id)", peers=("nlme",), mses=True),
    _simulated("maximal", 56, "y ~ a * b * c", ("subject", "item"), "a * b * c", peers=("lme4",), mses=True),
    _simulated("traits", 20_000, _TRAITS, residual="us(trait | id)", mses=True),
    _simulated("field", 224, "y ~ gen", residual=_FIELD),
)
_DEATHS = _simulated(
    "deaths", 100_000, _CASE_MIX, ("hospital",), link="logit", mses=True, peers=("gpboost", "glmmTMB", "lme4")
)
_RESPONSES = _simulated(
    "responses", 10_000, "y ~ arm * time", ("id",), "time", link="logit", mses=True, peers=("glmmTMB", "lme4")
)
_CROSSED_BINARY = {"link": "logit", "mses": True, "peers": ("gpboost", "glmmTMB", "lme4")}
_BINARY = (
    _DEATHS,
    _tenfold(_DEATHS),
    _simulated("deaths", 5_000_000, _CASE_MIX, ("hospital",), link="logit", mses=True, by_default=False),
    _RESPONSES,
    _tenfold(_RESPONSES),
    _simulated("clicks", 100_000, "y ~ x", ("user", "item"), **_CROSSED_BINARY),
    Case("verbagg", "VerbAgg", "VerbAgg", 0, _AGGRESSION, ("id", "item"), **_CROSSED_BINARY),  # type: ignore[arg-type]
    _simulated("threshold", 100_000, _ANIMAL, link="probit", mses=True),
)
_ALL = (
    Case(
        "insteval",
        "InstEval",
        "InstEval",
        0,
        "y ~ service",
        ("s", "d", "dept"),
        peers=("lme4", "gpboost", "mixedlm"),
        backends=True,
    ),
    _simulated("slopes", 100_000, _SLOPES, ("id",), "time", peers=_ONE_FACTOR, mses=True),
    _simulated("crossed", 1_000_000, "y ~ x", ("user", "item"), peers=("gpboost", "mixedlm", "lme4")),
    Case(
        "sleepstudy",
        "sleepstudy, in a loop",
        "sleepstudy",
        0,
        "Reaction ~ Days",
        ("Subject",),
        "Days",
        peers=_ONE_FACTOR,
        loops=20,
    ),
    Case("bcva", "bcva, Kenward-Roger", "bcva", fixed=_BCVA, peers=("nlme",)),
    Case("two-visits", "two-visit trial, 500 patients", "two visits", 500, _TRIAL, loops=10),
    _simulated("trial", 100_000, _TRIAL),
    _simulated("areas", 1_000_000, "y ~ x", mses=True),
    Case("nin", "Nebraska wheat nursery", "stroup_nin", fixed="y ~ gen", residual=_FIELD, peers=("nlme", "gpboost")),
    *_RICHER,
    *map(_tenfold, _RICHER),
    _simulated("traits", 100_000, _TRAITS, residual="us(trait | id)", mses=True, by_default=False),
    *_BINARY,
    _simulated("animal", 20_000, _ANIMAL, mses=True),
    _simulated("animal", 100_000, _ANIMAL, mses=True),
    _simulated("animal", 1_000_000, _ANIMAL, mses=True, by_default=False),
    _rerun(100_000),
    _rerun(1_000_000),
    Case(
        "markers",
        "genotyped 5000, on G alone",
        "genotyped",
        5000,
        "y ~ sex + age",
        task="genomic",
        peers=("glimix-core",),
    ),
    Case("single-step", "genotyped 100000, single step", "genotyped", 100_000, task="genomic", by_default=False),
    _iterated("ratings", 100_000, "sampled", task="sampled"),
    _iterated("animal", 100_000, "sampled", task="sampled"),
    _iterated("ratings", 1_000_000, peers=("gpboost",), mses=True),
    _iterated("ratings", 20_000_000, mses=True),
    _iterated("animal", 1_000_000, mses=True),
    _iterated("animal", 10_000_000, mses=True),
    _iterated("animal", 10_000_000, "supplied", task="supplied"),
    _iterated("genotyped", 1_000_000, "supplied", task="supplied"),
    Case("cold-start", "cold start", "sleepstudy", task="cold"),
    Case("reading", "reading CSV", "slopes", task="reading"),
    _on_dask(500_000),
    _on_dask(5_000_000),
    _on_dask(50_000_000),
    _on_dask(50_000_000, workers=1),
    _on_dask(200_000_000),
    _on_dask(5_000_000, shuffled=True),
    _on_dask(50_000_000, shuffled=True),
    _deaths_on_dask(5_000_000),
    _deaths_on_dask(50_000_000),
)
CASES = {case.name: case for case in _ALL}
READ = ("slopes-100000", "registry-100000", "crossed-1000000", "animal-1000000")  # whose records are read as CSV
