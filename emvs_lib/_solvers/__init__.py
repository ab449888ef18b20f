"""Solvers of the β-step. Start with `problem`, then `newton` or `ascent`; `tuned` is for speed."""
