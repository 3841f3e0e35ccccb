"""The steps from a barycenter to an answer, which each kind of density takes in its own way."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from contextlib import contextmanager

from consensus_bary.core.numerics import Mixture
from consensus_bary.diagnostics.evidence import Finding
from consensus_bary.finish.exact import sample_exactly
from consensus_bary.finish.fit import CheckedFit
from consensus_bary.finish.mcmc.runner import Runner
from consensus_bary.finish.posterior import Posterior
from consensus_bary.models.full_density import FullDensity
from consensus_bary.output.session import Session
from consensus_bary.sampling.sampled import Shards

_WARM_UP_DRAWS = 2_000  # about, for the progress display


class GivesWay(Exception):
    """A finisher cannot go on, and names the one that can."""

    def __init__(self, successor: "Finisher", fit: Mixture) -> None:
        self.successor = successor
        self.fit = fit


class Finisher(ABC):
    def __init__(self, density: FullDensity, shards: Shards, session: Session) -> None:
        self.density = density
        self.shards = shards
        self.session = session
        self.model = density.model
        self.settings = session.settings
        self.display = session.display

    @abstractmethod
    def check(self, fit: Mixture) -> CheckedFit:
        """The fit, refined, with the modes that were found and whatever speaks against it."""

    @abstractmethod
    def draw(self, checked: CheckedFit, doubts: list[Finding]) -> Posterior:
        """From the fit or by chains. The `doubts` are of the shards and the solver, on which a fit rests."""

    def completed(self, posterior: Posterior) -> Posterior | None:
        """None if what stood in for the density errs at these draws. It has then been made finer."""
        return posterior

    def by_chains(self, start: CheckedFit) -> Posterior:
        with self.running_chains(self.settings.out_draws + _WARM_UP_DRAWS) as runner:
            return sample_exactly(start, runner, self.settings.out_draws, self.settings.seed)

    @contextmanager
    def running_chains(self, expected_draws: int) -> Iterator[Runner]:
        with self.display.stage("exact", "Sampling the full density") as update:
            yield Runner(self.density, self.session.folder, update, expected_draws)

    @contextmanager
    def counted(self, name: str, description: str, expected: int) -> Iterator[None]:
        """A stage whose progress is the density's evaluations. It doubles what it expects as needed."""
        done = 0.0

        def advance(points: float) -> None:
            nonlocal done, expected
            done += points
            expected *= 2 if done > expected + 1 else 1
            update(round(done), expected)

        with self.display.stage(name, description) as update:
            self.density.on_work = advance
            update(0, expected)
            try:
                yield
            finally:
                self.density.on_work = None


class JointFinisher(Finisher):
    """For a model whose group effects are parameters, which chains sample with the rest."""

    def check(self, fit: Mixture) -> CheckedFit:
        """The barycenter is of the global parameters alone, so there is no fit to check."""
        return CheckedFit.unchecked(fit)

    def draw(self, checked: CheckedFit, doubts: list[Finding]) -> Posterior:
        return self.by_chains(checked)
