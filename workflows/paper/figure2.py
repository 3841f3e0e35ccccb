"""Figure 2 of Chi et al. (2023): barycenters of shapes in the plane, as mixtures of Gaussians.

The paper's text does not give its shapes. These are a ring with a square outline, and a cross with a disc.
Exact transport between samples of each pair, stopped halfway, is drawn beside the fit.
"""

from collections.abc import Sequence

import numpy as np
from matplotlib.figure import Figure
from scipy.optimize import linear_sum_assignment
from scipy.spatial.distance import cdist

from workflows.harness import command_line, effort, output_path, print_table, save_rows, timed_fit, warm_up
from workflows.solver_problems import Array


def ring(count: int, rng: np.random.Generator) -> Array:
    angles, radii = rng.uniform(0, 2 * np.pi, count), np.sqrt(rng.uniform(0.75**2, 1, count))
    return np.column_stack([radii * np.cos(angles), radii * np.sin(angles)])


def square_outline(count: int, rng: np.random.Generator) -> Array:
    points = rng.uniform(-1, 1, (4 * count, 2))
    return points[np.abs(points).max(axis=1) > 0.75][:count]


def cross(count: int, rng: np.random.Generator) -> Array:
    points = rng.uniform(-1, 1, (4 * count, 2))
    return points[np.abs(points).min(axis=1) < 0.2][:count]


def disc(count: int, rng: np.random.Generator) -> Array:
    points = rng.uniform(-1, 1, (2 * count, 2))
    return points[np.linalg.norm(points, axis=1) < 1][:count]


# With the paper's numbers of components.
EXAMPLES = ((ring, square_outline, 30), (cross, disc, 20))
SHARP = {"components": 128, "epsilon": 3e-4, "hidden": (64, 64, 64), "learning_rate": 0.007, "steps": 8000}


def match(first: Array, second: Array) -> Array:
    """`second`, in the order that is the optimal transport from `first`."""
    return second[linear_sum_assignment(cdist(first, second, "sqeuclidean"))[1]]


def midpoints(inputs: Sequence[Array], rows: slice) -> Array:
    return (inputs[0][rows] + match(inputs[0][rows], inputs[1][rows])) / 2


def distance(points: Array, exact: Array) -> float:
    """Squared Wasserstein distance between two samples, in percent of variance."""
    return float(100 * np.mean((match(exact, points) - exact) ** 2) / exact.var(axis=0).mean())


def main(arguments: Sequence[str] | None = None) -> None:
    args = command_line(__doc__).parse_args(arguments)
    count, repeats, options = (500, 2, {"steps": 24}) if args.quick else (2500, 8, {})
    rng, results = np.random.default_rng(0), []
    figure = Figure(figsize=(12.5, 5.2), layout="constrained")
    warm_up()
    for row, (first, second, components) in zip(figure.subplots(2, 5), EXAMPLES, strict=True):
        inputs = [first(50_000, rng), second(50_000, rng)]
        # One distance between samples varies by a third, so each figure is a mean over several.
        exact = [midpoints(inputs, slice(k * count, (k + 1) * count)) for k in range(repeats)]
        noise = np.mean([distance(exact[k - 1], exact[k]) for k in range(repeats)])
        ways = {
            "default": {"family": "mixture", "components": components} | options,
            "sharp": {"family": "mixture"} | SHARP | options,
            "gaussian": {"method": "gaussian"},
        }
        shown = {"Input 1": inputs[0], "Input 2": inputs[1]}
        for way, settings in ways.items():
            fit, seconds = timed_fit(inputs, **settings)
            error = np.mean([distance(fit.sample(count, seed=k), exact[k]) for k in range(repeats)])
            about = {"shapes": first.__name__, "fit": way, "error": error, "noise": noise}
            results.append(about | effort(fit, seconds))
            if "components" in settings:
                shown[f"VWB-CMR, {settings['components']} components"] = fit.sample(count)
        for axes, (title, points) in zip(row, (shown | {"Exact, on samples": exact[0]}).items(), strict=True):
            axes.scatter(*points[:count].T, s=3, linewidths=0, color="C1" if "VWB" in title else "C0")
            axes.set(title=title, xlim=(-1.2, 1.2), ylim=(-1.2, 1.2), aspect="equal", xticks=[], yticks=[])
    figure.savefig(output_path(args.out, "paper-figure2.png"), dpi=80)
    save_rows(args.out, "figure2", results)
    print_table(f"W₂² from the exact answer on {count:,} points, in percent of variance", results)


if __name__ == "__main__":
    main()
