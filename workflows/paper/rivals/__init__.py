"""The three solvers that Chi et al. (2023) compare with, as compact baselines."""
