"""Large mixed models, with an honest error for every estimate and prediction."""

import importlib
from typing import TYPE_CHECKING, Any

from .errors import Error, ModelWarning
from .version import __version__

if TYPE_CHECKING:
    from .api.areas import fay_herriot, nested_error
    from .api.breeding import validate
    from .api.fit import Fit, compare
    from .api.general import lmm
    from .api.generalised import glmm
    from .api.imputation import impute
    from .api.loading import load
    from .api.matrices import from_matrices
    from .api.several_fits import side_by_side
    from .api.trials import clda, mmrm
    from .io.genotypes.genotype_files import read_genotypes
    from .io.reading import read_table
    from .relationships.genomics.genomic import genomic_relationship
    from .relationships.genomics.single_step import SingleStep
    from .relationships.neighbours import Neighbours
    from .relationships.pedigree import Pedigree
    from .relationships.precision import Precision
    from .runtime.configuration import configure
    from .trials.monotone.imputation import multiple_imputation
    from .trials.rubin import pool

# Each is imported on first use, so that `sparselmm --version` and `--help` answer at once.
_MODULES = {
    "Fit": "api.fit",
    "Neighbours": "relationships.neighbours",
    "Pedigree": "relationships.pedigree",
    "Precision": "relationships.precision",
    "SingleStep": "relationships.genomics.single_step",
    "clda": "api.trials",
    "compare": "api.fit",
    "configure": "runtime.configuration",
    "fay_herriot": "api.areas",
    "from_matrices": "api.matrices",
    "genomic_relationship": "relationships.genomics.genomic",
    "glmm": "api.generalised",
    "impute": "api.imputation",
    "lmm": "api.general",
    "load": "api.loading",
    "mmrm": "api.trials",
    "multiple_imputation": "trials.monotone.imputation",
    "nested_error": "api.areas",
    "pool": "trials.rubin",
    "read_genotypes": "io.genotypes.genotype_files",
    "read_table": "io.reading",
    "side_by_side": "api.several_fits",
    "validate": "api.breeding",
}

__all__ = [
    "Error",
    "Fit",
    "ModelWarning",
    "Neighbours",
    "Pedigree",
    "Precision",
    "SingleStep",
    "__version__",
    "clda",
    "compare",
    "configure",
    "fay_herriot",
    "from_matrices",
    "genomic_relationship",
    "glmm",
    "impute",
    "lmm",
    "load",
    "mmrm",
    "multiple_imputation",
    "nested_error",
    "pool",
    "read_genotypes",
    "read_table",
    "side_by_side",
    "validate",
]


def __getattr__(name: str) -> Any:
    if name not in _MODULES:
        from .runtime.other_names import advice_on_function

        raise AttributeError(f"module 'sparselmm' has no attribute '{name}'{advice_on_function(name)}")
    module = importlib.import_module(f".{_MODULES[name]}", __name__)
    globals()[name] = getattr(module, name)
    return globals()[name]


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
