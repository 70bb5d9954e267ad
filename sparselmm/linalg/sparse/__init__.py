"""Sparse Cholesky factors and selected inverses. `cholesky.py` is the way in, and the work passes through these steps:

1. `pattern.py` fixes which entries the equations have. The columns of one level of a term form a *node*.
2. `ordering.py` orders the nodes, by `minimum_degree.py` and `quotient.py`. The order has a sparse *head*, followed by
   a *tail* of columns that is treated as dense.
3. `symbolic.py` groups the factor's columns into *supernodes*, and lays out their storage.
4. `waves.py` shares the supernodes among threads.
5. `supernodal.py` computes the factor's head, or `cholmod.py` has CHOLMOD compute the whole factor.
6. `substitution.py` solves with the factor, `takahashi.py` finds the selected inverse, and `forward.py` finds quadratic
   forms in the inverse.

Steps 1 to 4 are done once for a model, and the others for each value of its variance parameters.
`bordered.py` replaces steps 2 to 6 for a diagonal matrix with a border of middling width.
"""
