"""A regression of hundreds of parameters, which states its own curvature."""

from consensus_bary.core.numerics import Density, Mixture
from consensus_bary.core.numerics.peaks import Curvature, laplace_approximation
from consensus_bary.diagnostics.evidence import Refinement
from consensus_bary.diagnostics.importance import FULL_POINTS, ImportanceSample, weigh_a_few
from consensus_bary.finish.finishers.batched import BatchedFinisher
from consensus_bary.finish.finishers.flat import SEARCH_POINTS
from consensus_bary.finish.fit import CheckedFit


class WideFinisher(BatchedFinisher):
    worth_checking = 0.8  # Fewer effective weights say nothing of so many moments.

    def refined(self, fit: Mixture) -> tuple[Mixture, Refinement | None]:
        if self.settings.refine:
            with self.counted("refine", "Climbing to the mode", SEARCH_POINTS):
                fit = laplace_approximation(self.density, fit.mean, self.density.curvature)
        return super().refined(fit)

    @property
    def curvature(self) -> Curvature | None:
        return None if self.density.working else self.density.curvature

    def weighed_as_final(self, fit: Mixture, refinement: Refinement | None) -> CheckedFit:
        """Weights are too few to correct the shape."""
        with self.counted("check", "Checking the result", FULL_POINTS):
            batch = weigh_a_few(fit, self.density.rough, self.session.stream("refine"))
            batch = self.in_full(batch, self.density.rough)
        return self.searched(batch, refinement)

    def in_full(self, batch: ImportanceSample, weighing: Density) -> ImportanceSample:
        return batch.extended(FULL_POINTS, weighing, self.session.stream("refine"))
