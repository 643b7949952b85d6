"""Policies over a grid of links."""

import itertools
import math
import numbers
import warnings
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

from dharq_env.montecarlo.estimators import COUNTING, DEFAULT_PACKETS, ESTIMATOR, PACKETS
from dharq_env.sb3.recipes import ALGO, STEPS, TRAINING_SEED
from dharq_env.studies.compare import Row, warn_of_few_losses
from dharq_env.studies.extrapolation import warn_of_extrapolated_rows
from dharq_env.studies.jobs.job import Result, pass_on
from dharq_env.studies.jobs.packing import pack
from dharq_env.studies.jobs.workers import Workers
from dharq_env.studies.policy_names import Policies, named_policies
from dharq_env.studies.sweeps import folder as store
from dharq_env.studies.sweeps.entries import STANDARD, Entry, extra_entries, indexed_entries, is_built_in
from dharq_env.studies.sweeps.folder import Sweep, load_sweep
from dharq_env.studies.sweeps.grid import MAX_POINTS, Grid, check_size, make_grid, split_axes
from dharq_env.studies.sweeps.points import Check, Method, Point
from dharq_env.support.files import PathLike
from dharq_env.support.limits import SEED, Whole

DEFAULT_SEEDS = (0, 1, 2, 3, 4)


def sweep(
    settings: Mapping[str, Any],
    policies: Policies = STANDARD,
    *,
    train: Sequence[str] = (),
    seeds: int | Iterable[int] = DEFAULT_SEEDS,
    steps: int | None = None,
    packets: int = DEFAULT_PACKETS,
    seed: int = 0,
    estimator: str = COUNTING,
    out: PathLike | None = None,
    jobs: int | None = None,
    scheduler: str | None = None,
    progress: bool = True,
) -> Sweep:
    """Grade `policies` on every combination of `settings`: `Link` fields, each a value or a list of values.

    By default each link gets the rows that `compare` shows. Each algorithm in `train` is trained on each
    link, for `steps`, once for each of `seeds`: a list, or how many. Links without exact figures are
    simulated by `estimator`, for `packets` with `seed`. The folder `out` gets tables, a plot and the trained
    runs; calling again with the same arguments resumes it. Points run in `jobs` processes (one a core by
    default) or on the Dask cluster at `scheduler`, with identical results.
    """
    named = named_policies(policies)
    algos = [
        ALGO.check("train", algo) for algo in dict.fromkeys([train] if isinstance(train, str) else train)
    ]
    if not (named or algos) or set(algos) & set(named):
        raise ValueError("a sweep needs at least one policy or training run, each with a name of its own")
    if not algos and (steps is not None or seeds is not DEFAULT_SEEDS):
        warnings.warn("seeds and steps play no part without train; a simulation takes seed", stacklevel=2)
    seeds = checked_seeds(seeds) if algos else []
    fixed, axes = split_axes(settings)
    check_size(math.prod(map(len, axes.values())) * (len(named) + len(algos) * len(seeds)))
    steps = None if steps is None else STEPS.check("steps", steps)
    packets, seed = PACKETS.check("packets", packets), SEED.check("seed", seed)
    method = Method(steps, packets, seed, ESTIMATOR.check("estimator", estimator), identifies=out is not None)
    workers, grid = Workers(jobs, scheduler, progress), make_grid(fixed, axes)
    if algos and scheduler is None:
        import dharq_env.sb3.training  # noqa: F401  # Without the extra, fail now and not at each point.

    asked = [
        Entry(name, None if is_built_in(name, policy) else pack(policy, f"policy {name}"))
        for name, policy in named.items()
    ]
    record = grid.record() | {
        "policies": {entry.name: "" if entry.packed_policy is None else store.BEHAVIOUR for entry in asked},
        **{"train": algos, "seeds": seeds, "steps": steps, "packets": packets, "seed": seed},
        "estimator": estimator,
    }
    asked += [Entry(algo, training_seed=each) for algo in algos for each in seeds]
    with store.writing(out) as folder:
        store.start_or_resume(folder, record)
        stored = store.read_points(folder)
        points = _points(grid, asked, policies is STANDARD, method, stored)
        done = {index: row for index, row in stored.items() if "error" not in row}
        _check_policies(folder, points, done, workers)
        left_out = store.finish(folder, {i: points[i] for i in points if i not in done}, workers, "sweeping")
        result = load_sweep(folder)
        if out is not None:
            from dharq_env.studies.plots.results import plot_sweep  # Matplotlib loads only to draw.

            store.write_tables(folder, result.rows, result.summary)
            plot_sweep(result, folder / store.PLOT)
    warn_of_few_losses(result.rows, estimator)
    warn_of_extrapolated_rows(result.rows)
    for rows in (left_out, result.rows):
        pass_on(rows, lambda row: _where(row, axes), "points")
    return result


def checked_seeds(seeds: Any) -> list[int]:
    """A list of training seeds, from any collection of them or from their number."""
    if isinstance(seeds, numbers.Number):
        return list(range(Whole(1, MAX_POINTS).check("seeds", seeds)))
    is_list = isinstance(seeds, Iterable) and not isinstance(seeds, str)
    if not (values := list(itertools.islice(seeds, MAX_POINTS + 1)) if is_list else []):
        raise ValueError(f"seeds={seeds!r} is not allowed: it must be a list of seeds, or how many")
    check_size(len(values))
    return list(dict.fromkeys(TRAINING_SEED.check("seeds", each) for each in values))


def _where(row: Row, axes: Iterable[str]) -> str:
    return ", ".join(f"{name}={row[name]}" for name in ("policy", *axes, "seed") if name in row)


def _points(
    grid: Grid, asked: list[Entry], standard: bool, method: Method, stored: Mapping[int, Row]
) -> dict[int, Point]:
    indexed: list[Point | None] = []
    extra: list[Point] = []
    for link, place in grid.links:
        entries = indexed_entries(link, asked, standard)
        indexed += [Point(link, place, entry, method) if entry else None for entry in entries]
        extra += [Point(link, place, entry, method) for entry in extra_entries(link, asked, standard)]
    points = {index: point for index, point in enumerate(indexed) if point}
    return points | store.placed(extra, [*grid.axes, "policy"], stored, first=len(indexed))


def _check_policies(
    folder: Path, points: Mapping[int, Point], done: Mapping[int, Row], workers: Workers
) -> None:
    """Refuse to go on if a user's policy no longer acts as it did at some finished point."""
    checks = {
        index: Check(point, done[index], store.read_behaviour(folder, index))
        for index, point in points.items()
        if index in done and point.entry.packed_policy is not None
    }
    learned: dict[int, Result] = {}

    def take(index: int, result: Result) -> None:
        row = result.row
        if not row.get("same"):
            finding = f"it now fails with {row['error']}" if "error" in row else "it acts differently now"
            where = _where(row, points[index].place)
            raise store.other_settings(folder, f"code or weights of {row['policy']}: at {where} {finding}")
        if result.behaviour is not None:
            learned[index] = result

    workers.run(checks, "checking policies", take)
    for index, result in learned.items():
        store.write_behaviour(folder, index, result.behaviour)
    if names := sorted({result.row["policy"] for result in learned.values() if result.row["roughly"]}):
        warnings.warn(
            f"{folder} does not record how {', '.join(names)} acted. Its simulated rows are kept, since they "
            "agree with a short run: after a small edit to a policy, choose another folder",
            stacklevel=3,
        )
