"""The three solvers that Chi et al. (2023) compare with, written from their papers as baselines."""
