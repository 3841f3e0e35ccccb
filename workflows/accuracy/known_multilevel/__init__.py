"""Random multilevel problems whose posteriors are known without MCMC.

The effects are integrated out, in closed form or by quadrature, and the few parameters left go on a grid.
"""

from workflows.accuracy.known_multilevel.problems import KINDS, MultilevelProblem, kind_of, problem

__all__ = ["KINDS", "MultilevelProblem", "kind_of", "problem"]
