"""The joint model of covariate paths and outcomes (Zheng, Zhao and Zhang)."""
