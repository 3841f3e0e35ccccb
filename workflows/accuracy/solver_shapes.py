"""Inputs of different shapes in 2-D, and costs that are not quadratic in 1-D, against exact answers."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from workflows.harness import Row, command_line, effort, print_table, save_rows, timed_fit, warm_up
from workflows.solver_problems import LEVELS, SHAPES, marginal_error, power_barycenter, shapes

METHODS: dict[str, dict[str, Any]] = {
    "mixture": {"family": "mixture"},
    "auto": {"family": "auto"},
    "gaussian": {"method": "gaussian"},
    "location-scatter": {"method": "location-scatter"},
}
DRAWS = 50_000
SCORED_DRAWS = 400_000
# The three shapes, stretched and moved apart so that the power of the cost matters.
PLACEMENTS = ((1.0, 0.0), (2.0, 1.0), (0.5, 3.0))


def compare_methods(methods: Sequence[str], seed: int) -> list[Row]:
    problem, results = shapes(DRAWS, seed), []
    for name in methods:
        fit, seconds = timed_fit(problem.draws, seed=seed, **METHODS[name])
        error = problem.error(fit.sample(SCORED_DRAWS))
        results.append({"method": name, "seed": seed, "error": error} | effort(fit, seconds))
    return results


def check_power(power: float, **options: Any) -> Row:
    def quantiles(levels: Any) -> Any:
        return np.array(
            [a * shape(u) + b for shape, (a, b), u in zip(SHAPES, PLACEMENTS, levels, strict=True)]
        )

    inputs, populations = quantiles(np.random.default_rng(0).random((3, DRAWS))), quantiles([LEVELS] * 3)
    exact = power_barycenter(populations, np.full(3, 1 / 3), power)[:, None]
    fit, seconds = timed_fit(list(inputs), family="mixture", cost=power, **options)
    errors = {
        "error": marginal_error(fit.sample(SCORED_DRAWS), exact),
        "quadratic answer": marginal_error(populations.mean(axis=0)[:, None], exact),
    }
    return {"power": power} | errors | effort(fit, seconds)


def main(arguments: Sequence[str] | None = None) -> None:
    args = command_line(__doc__).parse_args(arguments)
    warm_up()
    if args.quick:
        methods = compare_methods(["mixture", "gaussian", "location-scatter"], seed=0)
        powers = [check_power(1.5, steps=400, components=4, batch_size=32)]
    else:
        methods = [result for seed in range(5) for result in compare_methods(list(METHODS), seed)]
        powers = [check_power(1, tolerance=0.2), check_power(1.5), check_power(3)]
    save_rows(args.out, "shapes", methods)
    save_rows(args.out, "costs", powers)
    print_table("Three shapes in 2-D: marginal W₂² in percent of variance", methods)
    print_table("Cost |x − y|ᵖ in 1-D: W₂² in percent of variance", powers)


if __name__ == "__main__":
    main()
