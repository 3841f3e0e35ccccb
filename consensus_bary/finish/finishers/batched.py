"""Densities whose chains cost no more than a new shape for the fit would. Only that needs gradients."""

from functools import partial

from consensus_bary.core.numerics import Density, Mixture
from consensus_bary.core.numerics.peaks import Curvature, laplace_approximation
from consensus_bary.diagnostics.evidence import Refinement
from consensus_bary.diagnostics.importance import (
    FIRST_POINTS,
    FULL_POINTS,
    ImportanceSample,
    weigh,
    weigh_a_few,
)
from consensus_bary.finish.draw import target_of
from consensus_bary.finish.finishers.flat import SEARCH_POINTS, FlatFinisher
from consensus_bary.finish.fit import CheckedFit, survey_fit


class BatchedFinisher(FlatFinisher):
    worth_checking = 0.95  # Below this effective share of a fit's weights, chains take over at once.

    def weighed(self, fit: Mixture, refinement: Refinement | None) -> CheckedFit:
        if not refinement or self.settings.finish == "fit":
            return self.weighed_as_final(fit, refinement)
        weighing = partial(self.density, method="log_density")
        with self.counted("check", "Checking the result", FIRST_POINTS):
            batch = weigh_a_few(fit, weighing, self.session.stream("refine"))
            if self.settings.finish == "exact" or batch.ess < self.worth_checking * len(batch.points):
                return survey_fit(batch, refinement, self.hints(fit), target_of(self.density))
            batch = self.in_full(batch, weighing)
        return self.searched(batch, refinement, is_scored=False)

    def weighed_as_final(self, fit: Mixture, refinement: Refinement | None) -> CheckedFit:
        """Where no chains may follow."""
        return super().weighed(fit, refinement)

    def in_full(self, batch: ImportanceSample, weighing: Density) -> ImportanceSample:
        return weigh(batch.fit, weighing, self.session.stream("refine"), batch)


class WideFinisher(BatchedFinisher):
    """For a regression of hundreds of parameters, which states its own curvature."""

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
