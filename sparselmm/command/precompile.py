"""Compiles the kernels ahead of use, by fitting one simulated model of each kind that needs any.

Real fits give each kernel the types that it will meet. A test checks that no kernel is left out.
"""

from __future__ import annotations

import importlib.util
import tempfile
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import scipy.sparse as sp

import sparselmm as slm

from ..errors import Error
from ..io.text.decoding import is_plain_ascii
from ..io.text.grid import _count_marks
from ..linalg.dense.tiled import multiply
from ..linalg.sparse.cholesky import Factoriser
from ..linalg.sparse.cross_products import column_counts, in_three_parts
from ..linalg.sparse.forward import quadratic_forms
from ..linalg.sparse.pattern import Pattern
from ..relationships.ancestry import generation_numbers
from ..runtime import settings
from ..runtime.compiled import is_cached
from ..runtime.deferred import without_deferring
from ..runtime.progress import stage

_PATIENTS = 2100
_MOVING_PATIENTS = 20_000
_VISITS = 3
_CROSSED = "y ~ time + (time | ward) + (1 | rater)"


def compile_kernels() -> None:
    generator = np.random.default_rng(0)
    visits = _simulated_visits(generator)
    with without_deferring(), warnings.catch_warnings():
        warnings.simplefilter("ignore", slm.ModelWarning)
        for exercise in (_reading, _by_subject, _crossed, _related, _large_matrices):
            stage(f"Compiling: {exercise.__doc__}")
            exercise(visits)
    if not is_cached(_count_marks):
        raise Error("The compiled kernels could not be kept. Set NUMBA_CACHE_DIR to a folder that you can write to.")


def _simulated_visits(generator: np.random.Generator) -> pd.DataFrame:
    """Patients in hospitals, whose visits are in any ward and with any rater."""
    patient = np.repeat(np.arange(_PATIENTS), _VISITS)
    visits = pd.DataFrame({"patient": patient, "hospital": patient % 30, "visit": np.arange(len(patient)) % _VISITS})
    visits["ward"] = generator.integers(300, size=len(visits))
    visits["rater"] = (visits["ward"] + generator.integers(5, size=len(visits))) % 300
    visits["time"] = visits["visit"] + generator.uniform(0, 0.5, len(visits))
    visits["y"] = generator.normal(size=len(visits))
    for factor in ("patient", "hospital", "ward", "rater"):
        intercepts, slopes = generator.normal(size=(2, _PATIENTS))[:, visits[factor]]
        visits["y"] += intercepts + 0.3 * slopes * visits["time"]
    visits["high"] = (visits["y"] > 0).astype(int)
    visits["ward"] = "Ward " + visits["ward"].astype(str)
    return visits


def _ask_for_errors(fit: slm.Fit, rows: pd.DataFrame) -> None:
    fit.coefficients()
    fit.ranef()
    fit.predict(rows)


def _reading(visits: pd.DataFrame) -> None:
    """text files"""
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "visits.csv"
        visits.to_csv(path, index=False)
        slm.read_table(path)
        text = path.read_bytes()
    # A large file goes through these as well.
    is_plain_ascii(text)
    _count_marks(np.frombuffer(text, np.uint8), np.uint8(ord(",")))
    if importlib.util.find_spec("pyarrow") and importlib.util.find_spec("dask"):
        from ..on_dask.registry.keys import _hashed

        _hashed(["a label"])


def _by_subject(visits: pd.DataFrame) -> None:
    """patients in hospitals"""
    _ask_for_errors(slm.lmm("y ~ time + (time | patient) + (1 | hospital)", visits), visits)
    _ask_for_errors(slm.lmm("y ~ time + (1 | patient)", visits, residual="sp_exp(time | patient)"), visits)
    # Many patients who move between hospitals make a reduced system that is summed in two passes.
    generator = np.random.default_rng(0)
    patient = np.repeat(np.arange(_MOVING_PATIENTS), 4)
    moving = pd.DataFrame({"patient": patient, "time": generator.uniform(0, 4, len(patient))})
    moving["hospital"] = generator.integers(200, size=len(patient))
    moving["y"] = generator.normal(size=len(patient)) + generator.normal(size=_MOVING_PATIENTS)[patient]
    slm.lmm("y ~ time + (time | patient) + (time | hospital)", moving, max_iterations=1)


def _crossed(visits: pd.DataFrame) -> None:
    """crossed terms"""
    _ask_for_errors(slm.lmm(_CROSSED, visits), visits)
    slm.lmm(_CROSSED, visits, solver="iterative", max_iterations=2).ranef()
    slm.lmm("y ~ time + (1 | rater)", visits, residual="ar1(visit | patient)", solver="iterative", max_iterations=1)
    slm.lmm("y ~ time + (1 | rater)", visits, residual="ar1(visit | patient)").coefficients()
    slm.glmm("high ~ time + (1 | ward) + (1 | rater)", visits, family="binomial").coefficients()


def _related(visits: pd.DataFrame) -> None:
    """pedigrees"""
    animal = np.arange(1, _PATIENTS + 1)
    parents = pd.DataFrame({"id": animal, "sire": animal // 40 * 2, "dam": np.maximum(animal // 8 * 2 - 1, 0)})
    records = visits.assign(id=visits["patient"] + 1)
    covariances = {"A": slm.Pedigree(parents[::-1])}
    _ask_for_errors(slm.lmm("y ~ time + (1 | gr(id, cov=A))", records, covariances=covariances), records)
    no_parents = np.full(2, -1, np.int32)
    generation_numbers(no_parents, no_parents)


def _large_matrices(visits: pd.DataFrame) -> None:
    """large equations"""
    multiply(np.ones((400, 400)), np.ones((400, 2)))
    # Each of the first columns is joined to all of the last, as a student is to many lecturers.
    links = np.ones((300, 60))
    matrix = sp.bmat([[400 * sp.identity(300), links], [links.T, 400 * sp.identity(60)]], "csr")
    in_three_parts(matrix, matrix, column_counts(matrix), np.arange(300, 360))
    pattern = Pattern(matrix, np.ones(360, int))
    backends = ["numba", "cholmod"] if settings.has_cholmod() else ["numba"]
    for backend in backends:
        factor = Factoriser(pattern, backend=backend).factor(pattern.values(matrix))
        factor.selected_inverse()
        quadratic_forms(factor, matrix)
