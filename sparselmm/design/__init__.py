"""From a table and a formula to the matrices of the model. `build.py` shows the steps in order.

The modules of this package share these words:

- A *bracket* is one random part of a formula, such as `(1 + x | g)`. Most random terms are one bracket.
- A *level* is one value of a factor or a grouping. A term's *effects* are what each level has, such as 1 and x.
- To *settle* something is to learn it once from the fitted rows, after which it is the same for any new rows.
- *Raw* columns are in the users' units. The engine's columns are those after the change of basis in `basis.py`.
"""
