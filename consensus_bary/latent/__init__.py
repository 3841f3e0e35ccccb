"""Gaussian effects given the global parameters, by Cholesky factors: nested, sparse or incomplete."""
