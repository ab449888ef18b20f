"""Fast forms of Newton's step. None changes the answer, and a first reading can skip them all.

Newton's matrix only chooses a direction, and the residual that ends the iteration is exact. So the
matrix may be approximate, or left from an earlier step, at no cost in accuracy.
"""
