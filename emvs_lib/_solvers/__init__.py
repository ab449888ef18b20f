"""Solvers of the β-step. Start with `problem`, then `newton` or `ascent`; `tuned` is for speed.

`classes` is Newton's step for more than two classes.
"""
