"""Agents over the tasks and seeds, on the machinery of sweeps."""

import warnings
from collections.abc import Iterable
from importlib.metadata import version
from pathlib import Path
from typing import Any

from dharq_env.montecarlo.estimators import DEFAULT_PACKETS, PACKETS
from dharq_env.studies.benchmark.agents import Agent, Fixed, Learner, mark, named_agents
from dharq_env.studies.benchmark.results import Benchmark
from dharq_env.studies.benchmark.tasks import TASKS_VERSION, checked_tasks
from dharq_env.studies.benchmark.trials import Trial
from dharq_env.studies.jobs.job import pass_on
from dharq_env.studies.jobs.packing import pack
from dharq_env.studies.jobs.workers import Workers
from dharq_env.studies.sweeps import folder as store
from dharq_env.studies.sweeps.grid import check_size
from dharq_env.studies.sweeps.sweep import checked_seeds
from dharq_env.support.files import PathLike, is_unused, read_manifest, reading, write_manifest

KIND, FORMAT_VERSION, MANIFEST = "dharq-env benchmark", 1, "benchmark.json"
_LABELS = ("task", "agent", "seed")


def benchmark(
    agent: Any,
    tasks: Iterable[str] | None = None,
    seeds: int | Iterable[int] = range(5),
    out: PathLike | None = None,
    *,
    steps: int | None = None,
    packets: int = DEFAULT_PACKETS,
    jobs: int | None = None,
    scheduler: str | None = None,
    progress: bool = True,
) -> Benchmark:
    """Call `agent(env_id, settings, seed)` for each task and seed, and grade the policy that it returns.

    `agent` may also be "ppo", "maskable-ppo", "dqn" or "sb3-ppo", which train for `steps`, a built-in
    policy's name, or a list or dict of agents. Figures that cannot be exact come from `packets` packets. The
    folder `out` gets tables and a picture; a later call resumes it, and may add agents, tasks and seeds.
    `jobs` and `scheduler` are those of `sweep`.

    >>> round(benchmark("d-harq", ["paper"], seeds=1, jobs=1).rows[0]["gap"], 4)
    0.6387
    """
    agents, tasks, seeds = named_agents(agent, steps), checked_tasks(tasks), checked_seeds(seeds)
    check_size(len(agents) * len(tasks) * len(seeds))
    packets, workers = PACKETS.check("packets", packets), Workers(jobs, scheduler, progress)
    for each in agents.values():
        if isinstance(each, Learner) and scheduler is None:
            each.load()
    packed = {name: pack(each, f"agent {name}") for name, each in agents.items()}
    asked = [
        Trial(name, packed[name], task, seed, packets) for task in tasks for name in agents for seed in seeds
    ]
    with store.writing(out) as folder:
        stored = store.read_points(folder)
        done = {index: row for index, row in stored.items() if "error" not in row}
        _start_or_resume(folder, agents, packets, {row.get("agent") for row in done.values()})
        trials = store.placed(asked, _LABELS, stored)
        kept = {trial.name for index, trial in trials.items() if index in done}
        if users := [
            name for name in agents if name in kept and not isinstance(agents[name], Learner | Fixed)
        ]:
            warnings.warn(
                f"the runs of {', '.join(users)} that {folder} holds are kept: if code or data that an agent "
                "calls on has changed since, give it a new name",
                stacklevel=2,
            )
        store.finish(folder, {i: trials[i] for i in trials if i not in done}, workers, "benchmarking")
        stored = store.read_points(folder)
        result = Benchmark(TASKS_VERSION, [stored[index] for index in trials])
        if out is not None:
            from dharq_env.studies.plots.gaps import plot_gaps  # Matplotlib loads only to draw.

            store.write_tables(folder, result.rows, result.summary)
            plot_gaps(result, folder / store.PLOT)
    pass_on(result.rows, lambda row: ", ".join(f"{name}={row[name]}" for name in _LABELS), "runs")
    return result


def _start_or_resume(folder: Path, agents: dict[str, Agent], packets: int, finished: set[Any]) -> None:
    """An agent that has `finished` no run may change, as one does when it is mended."""
    settings = {"tasks_version": TASKS_VERSION, "packets": packets}
    marks = {name: mark(agent) for name, agent in agents.items()}
    versions = {"dharq-env": version("dharq-env")}
    if not is_unused(folder):
        manifest = read_manifest(folder / MANIFEST, KIND, FORMAT_VERSION)
        with reading(folder / MANIFEST):
            saved, versions = dict(manifest["settings"]), manifest["versions"]
            known = {name: each for name, each in manifest["agents"].items() if name in finished}
        store.require_same(folder, saved, settings, "benchmark")
        both = [name for name in marks if name in known]
        there, here = ({f"agent {name}": each[name] for name in both} for each in (known, marks))
        store.require_same(folder, there, here, "benchmark")
        marks = known | marks
    fields = {"settings": settings, "agents": marks, "versions": versions}
    write_manifest(folder / MANIFEST, KIND, FORMAT_VERSION, fields)
