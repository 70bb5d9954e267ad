"""`glmm` on a Dask table. Each shard holds whole outer groups, and each step of the quadrature is one pass over them.

- `outcomes`: reads the outcome in the same way in every partition.
- `shard`: the rows that one worker keeps, and what it computes from them.
- `integrator`: the shards as this process sees them, and the quadrature on them.
- `dense_columns`: how this process stores the fixed columns.
- `problem`: the `Problem` of a fit whose rows are elsewhere.
- `fitting`: the steps of the fit.
- `ratios`: the providers' standardised ratios, shard by shard.
"""
