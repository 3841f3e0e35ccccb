"""Sample the shards, or the full data for a reference."""

import math
import queue
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from consensus_bary.core import InputError, RunError, counted
from consensus_bary.core.draws import Layout
from consensus_bary.core.hashing import digest
from consensus_bary.core.numerics import derive_seed
from consensus_bary.execution.pool import Resident, TimedFuture
from consensus_bary.loading.tempering import with_prior_once
from consensus_bary.models.model import Model
from consensus_bary.models.sharded import ShardedModel
from consensus_bary.output.folder.shard_files import Finished, file_of, reuse_sampled, review, save_file
from consensus_bary.output.session import Session
from consensus_bary.routes.plan import Plan, Task
from consensus_bary.sampling.chains import CHAINS, Chain, plan_chains, run_chains
from consensus_bary.sampling.engines.engine import ChainRequest, Engine
from consensus_bary.sampling.remedies import Attempts
from consensus_bary.sampling.sampled import Sampled, Shards
from consensus_bary.sampling.whole import pilot_of, plan_pilot, pooled_tuning

Shard = int | None  # its number from zero. None stands for all the data.


def sample(plan: Plan, session: Session) -> Shards:
    if plan.is_whole:
        return _warm_up_whole(plan, session)
    model = plan.model
    display = session.display
    count = plan.sampled_shards
    for note in (f"{plan.notes[0]}. Engine: {plan.name}.", *plan.notes[1:]):
        display.say(note)
    if unsampled := len(model.shards) - count:
        display.say(f"{count} of the {len(model.shards)} shards start the fit. All the rows then finish it.")
    scheduler = Scheduler(model, plan.sampler, range(count), plan.draws_per_shard, session)
    sampled = scheduler.sample("sample", f"Sampling {counted(count, 'shard')}")
    if scheduler.reused:
        display.say(f"Reused {scheduler.reused} of {count} shards from {session.folder.path}.")
    origin = {"engine": plan.name, "reused_shards": scheduler.reused, "unsampled_shards": unsampled}
    points = [shard.points for shard in sampled]
    weights = model.weights[:count]
    if not plan.is_tempered:
        points = with_prior_once(points, weights, model, session.pool)
    return Shards(
        sampled, points, weights / weights.sum() if unsampled else weights, model, model.columns, origin
    )


def _warm_up_whole(plan: Plan, session: Session) -> Shards:
    """It is never reused, as a shard's file does not hold what its chains have learnt."""
    model = plan.model
    engine = plan.sampler
    pool = session.pool
    assert not callable(engine)
    session.display.say(f"Stan samples {model.name} whole, as {model.why_whole}. Engine: {engine.name}.")
    whole = replace(model.resident(None), is_small=True)
    chains = list[Chain]()
    with session.display.stage("sample", "Warming up") as update:
        launch = pool.submit(whole, plan_pilot, derive_seed(session.settings.seed, "sample")).result()
        tasks = [pool.submit(whole, run_chains, engine, [request], long=True) for request in launch.requests]
        for task in tasks:
            update(len(chains), len(tasks))
            try:
                chains += task.result()
            except (InputError, RunError) as error:
                raise type(error)(f"{model.name} could not be sampled. {error}") from None
        seconds = sum(task.seconds for task in tasks)
        pilot = pool.submit(whole, pilot_of, chains, launch.modes, model.layout, seconds).result()
        save_file(session.folder, 0, file_of(pilot, session.folder.record["inputs_key"]))
    origin = {"engine": engine.name, "reused_shards": 0, "unsampled_shards": 0, "whole": model.why_whole}
    warmed = engine, pooled_tuning(chains)
    return Shards([pilot], [pilot.points], np.ones(1), model, None, origin | {"method": "gaussian"}, warmed)


def sample_reference(plan: Plan, session: Session) -> Sampled | None:
    if not (plan.reference_draws and plan.reference_sampler):
        return None
    scheduler = Scheduler(plan.model, plan.reference_sampler, [None], plan.reference_draws, session)
    return scheduler.sample("reference", "Sampling the full data")[0]


def _with_its_file(model: Model, task: Task, key: str, layout: Layout, draws: int, seed: int) -> Finished:
    sampled = task(model, layout, draws, seed)
    return Finished(sampled, file_of(sampled, key))


@dataclass(frozen=True)
class _Step:
    """Some tasks, and what follows once they are all done."""

    futures: list[TimedFuture[Any]]
    then: Callable[[Shard, list[Any], float], Finished | None]


class Scheduler:
    def __init__(
        self,
        model: ShardedModel,
        sampler: Engine | Task,
        shards: Sequence[Shard],
        draws: int,
        session: Session,
    ) -> None:
        self._model = model
        self._sampler = sampler
        self._shards = shards
        self._draws = draws
        self._session = session
        self._pool = session.pool
        self._key = digest(session.folder.record["inputs_key"], draws)
        self._events: queue.SimpleQueue[tuple[Shard, Any]] = queue.SimpleQueue()
        self._residents: dict[Shard, Resident] = {}
        self._attempts: dict[Shard, Attempts] = {}
        self._steps: dict[Shard, _Step] = {}
        self.reused = 0

    def sample(self, stage: str, description: str) -> list[Sampled]:
        folder = self._session.folder
        model = self._model
        shards = self._shards
        with self._session.display.stage(stage, description) as update:
            done = {k: found for k in shards if (found := reuse_sampled(folder, k, self._key, model.layout))}
            self.reused = len(done)
            waiting = [shard for shard in shards if shard not in done]
            while len(done) < len(shards):
                # Gathered rows wait in this process, so few shards are started ahead of the workers.
                while waiting and not (model.gathers and len(self._steps) > self._pool.size + 1):
                    self._start(waiting.pop(0))
                busy = (step.futures for step in self._steps.values() if len(step.futures) == CHAINS)
                chains_done = sum(chain.done() for chains in busy for chain in chains)
                update(CHAINS * len(done) + chains_done, CHAINS * len(shards))
                shard, future = self._events.get()
                if finished := self._take_in(shard, future):
                    save_file(folder, shard, finished.file)
                    done[shard] = finished.sampled
                    del self._residents[shard]
        return [done[shard] for shard in shards]

    def _start(self, shard: Shard) -> None:
        model = self._model
        seed = self._seed(shard)
        resident = self._residents[shard] = model.resident(shard)
        if callable(self._sampler):  # One task runs all its chains.
            task = self._pool.submit(
                resident, _with_its_file, self._sampler, self._key, model.layout, self._draws, seed
            )
            self._await(shard, [task], lambda _, results, __: results[0])
        else:
            arguments = math.ceil(self._draws / CHAINS), seed, not model.properties.has_known_form
            self._await(shard, [self._pool.submit(resident, plan_chains, *arguments)], self._planned)

    def _planned(self, shard: Shard, results: list[Any], seconds: float) -> None:
        self._attempts[shard] = Attempts(self._model.layout, self._seed(shard), results[0].modes, seconds)
        self._run(shard, results[0].requests)

    def _run(self, shard: Shard, requests: list[ChainRequest]) -> None:
        engine = self._sampler
        resident = self._residents[shard]
        assert not callable(engine)
        # The draws are the same either way. Chains go apart where that keeps more workers busy.
        together = engine.is_slow_to_start and len(self._shards) >= self._pool.size
        teams = [requests] if together else [[request] for request in requests]
        tasks = [self._pool.submit(resident, run_chains, engine, team, long=True) for team in teams]
        self._await(shard, tasks, self._ran)

    def _ran(self, shard: Shard, results: list[Any], seconds: float) -> None:
        attempts = self._attempts.pop(shard)
        chains = [chain for team in results for chain in team]
        attempts.seconds += seconds
        self._await(shard, [self._pool.submit(None, review, attempts, chains, self._key)], self._reviewed)

    def _reviewed(self, shard: Shard, results: list[Any], _seconds: float) -> Finished | None:
        if isinstance(results[0], Finished):
            return results[0]
        self._attempts[shard], requests = results[0]
        self._run(shard, requests)
        return None

    def _seed(self, shard: Shard) -> int:
        return derive_seed(self._session.settings.seed, "sample", str(shard))

    def _await(self, shard: Shard, futures: list[TimedFuture[Any]], then: Callable[..., Any]) -> None:
        self._steps[shard] = _Step(futures, then)
        for future in futures:
            future.add_done_callback(lambda finished: self._events.put((shard, finished)))

    def _take_in(self, shard: Shard, future: TimedFuture[Any]) -> Finished | None:
        step = self._steps.get(shard)
        if step is None or future not in step.futures:
            return None
        is_last = all(task.done() for task in step.futures)
        try:
            results = [task.result() for task in (step.futures if is_last else [future])]
        except (InputError, RunError) as error:
            who = "The full-data fit" if shard is None else f"Shard {shard + 1}"
            raise type(error)(f"{who} could not be sampled. {error}") from None
        if not is_last:
            return None
        del self._steps[shard]
        return step.then(shard, results, sum(task.seconds for task in step.futures))
