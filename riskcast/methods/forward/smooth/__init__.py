"""Forward intensity as a penalised additive model, for specs with `shape` or `monotone`, and for long tails.

All of a cause's steps are fitted together. Its log rate in step k is Σ loading(k) × coefficient × feature:

- A *feature* is a function of the terms at the landmark: a term, a piece of a covariate's curve, or a product of two.
- A *loading* is 1, or a ramp in the step, in the age at the outcome, or in the time then left to maturity.

`design.py` evaluates these, and `layout.py` and `knots.py` choose them. `pairs.py` samples the landmarks and steps to
fit to, `regression.py` has their likelihood, and `search.py` maximises it under the priors of `penalties.py`.
"""
