"""The joint model of covariate paths and outcomes (Zheng, Zhao and Zhang).

The event, each competing exit and at most one recurrent-event count have a proportional-hazards intensity with a
piecewise-constant baseline. A covariate is constant, external (a known series), or internal: a linear mixed model, a
mean-reverting Markov process, or the count. Unobserved paths are integrated out by quasi-Monte Carlo, and unobserved
jump times are summed out exactly.

Data pass through `observations`, `time_grid` and `timelines`. Then `paths`, `intensities` and `recursion` make the
`likelihood`, which `conditional` maximises; `kernel_estimator` is the paper's own estimator. `cohort` and `predictor`
score subjects, and `simulation` draws data from a known model.

Throughout, an age is the time since a subject's origin, in periods. A rate is a cause's hazard or the count's
intensity. "Subjects by terms" gives an array's axes in order, and `d_x` is the gradient of the log likelihood with
respect to `x`.
"""
