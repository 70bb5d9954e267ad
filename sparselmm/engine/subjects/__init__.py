"""Elimination subject by subject, for a model in which one term holds most of the levels.

The rows of subject i have covariance V_i = Z_i G₀ Z_i′ + R_i, and subjects are independent given the other effects.
So V = diag(V_i) can play the part of R. Only the other columns U stay in the equations, which are then called the
*reduced system*. A step of the search is one pass over the subjects and a sum of small matrices.

With independent residuals, a subject's real rows are replaced by d *artificial rows* with the same cross-products with
Z_i (`subject_batches.py`). The rest of the data is the *leftover*, whose covariance is σ²I (`held_subjects.py`).

`marginal.py` is the place to start. Shapes in this folder use these letters:

    L   the subjects in one batch            n   the rows of each of them
    d   the effects of each subject          c   the dense columns, of which the outcome is the last
    r   the variance parameters              m   the matrices of each subject in a pass: V, and some changes of it
"""
