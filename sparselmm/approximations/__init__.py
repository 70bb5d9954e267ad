"""The likelihood of an outcome that is not normal, with its random effects integrated out approximately.

`approximation.py` says what each method must provide. `quadrature/` is exact where groupings nest. Expectation
propagation and Laplace's method (`sweep_methods.py`) share the loop in `sweeps.py`. `likelihood.py` presents any of
them to `inference`. `problem.py` defines the model and its symbols.
"""
