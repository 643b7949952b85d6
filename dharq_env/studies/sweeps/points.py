"""The jobs of a sweep: making a point's row, and checking that a stored row still holds."""

import functools
import io
import math
import tempfile
import warnings
import zipfile
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from dharq_env.link import Link
from dharq_env.montecarlo.evaluation import evaluate_or_simulate
from dharq_env.policies.adapters.adapt import adapt, as_policy
from dharq_env.policies.adapters.tabulation import AdaptedPolicy
from dharq_env.policies.base import Policy
from dharq_env.protocol.exactness import NotExactError
from dharq_env.studies.compare import Row, metrics_row
from dharq_env.studies.extrapolation import extrapolation_of
from dharq_env.studies.jobs.job import Result
from dharq_env.studies.jobs.packing import pack, unpack
from dharq_env.studies.policy_names import BUILT_IN, SPECIALISTS
from dharq_env.studies.sweeps.behaviour import Behaviour, acts_alike, behaviour
from dharq_env.studies.sweeps.entries import Entry

_CHECK_PACKETS = 20_000


@dataclass(frozen=True)
class Method:
    """What all points of a sweep share."""

    steps: int | None
    packets: int
    seed: int
    estimator: str
    identifies: bool  # Only a sweep with a folder can be resumed, and needs its policies' behaviour.


@dataclass(frozen=True)
class Point:
    link: Link
    place: Row  # the settings that vary, as the row shows them
    entry: Entry
    method: Method

    @property
    def labels(self) -> Row:
        seed = {} if self.entry.training_seed is None else {"seed": self.entry.training_seed}
        return self.place | {"policy": self.entry.name, "snr_db": self.link.snr_db} | seed

    def run(self) -> Result:
        if self.entry.packed_policy is not None:
            adapted, acts = self.users_policy()
            return Result(self.figures(adapted, self.method.packets), behaviour=acts)
        if self.entry.training_seed is not None:
            policy, run = self._train(self.entry.training_seed)
            return Result(self.figures(adapt(policy, self.link), self.method.packets), run)
        try:
            policy = as_policy((BUILT_IN | SPECIALISTS)[self.entry.name], self.link)
        except NotExactError as error:
            if not self.entry.optional:
                raise
            warnings.warn(f"there is no {self.entry.name} row: {error}", stacklevel=1)
            return Result({}, left_out=True)
        return Result(self.figures(adapt(policy, self.link), self.method.packets))

    def figures(self, adapted: AdaptedPolicy, packets: int) -> Row:
        metrics = evaluate_or_simulate(
            adapted, self.link, packets, self.method.seed, False, self.method.estimator
        )
        row = metrics_row(self.entry.name, self.link, metrics)
        return row | extrapolation_of(adapted, self.link, row["method"])

    def users_policy(self) -> tuple[AdaptedPolicy, Behaviour | None]:
        assert self.entry.packed_policy is not None
        policy = as_policy(unpack(self.entry.packed_policy), self.link)
        fresh = self._copier(policy, self.entry.packed_policy) if self.method.identifies else None
        adapted = adapt(policy, self.link)
        return adapted, behaviour(adapted, self.link, fresh) if fresh else None

    def _copier(self, policy: Policy, source: bytes) -> Callable[[], Policy]:
        """Gives the policy as it is now, before any call. Its factory runs again only if it must."""
        try:
            return functools.partial(unpack, pack(policy), reseed=True)
        except TypeError:
            return lambda: as_policy(unpack(source, reseed=True), self.link)

    def _train(self, seed: int) -> tuple[Any, bytes]:
        from dharq_env.sb3.training import train  # Only a sweep that trains needs torch.

        with tempfile.TemporaryDirectory() as folder:
            algo, steps = self.entry.name, self.method.steps
            run = train(self.link, folder, algo=algo, seed=seed, steps=steps, progress=False)
            with zipfile.ZipFile(packed := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
                for path in Path(folder).rglob("[!.]*"):
                    archive.write(path, path.relative_to(folder))
        return run.policy, packed.getvalue()


@dataclass(frozen=True)
class Check:
    """Whether a user's policy is still the one that made a stored row."""

    point: Point
    row: Row
    stored: Behaviour | None  # Release 1.0.0 stored none, so there the row's figures stand in for it.

    @property
    def labels(self) -> Row:
        return self.point.labels

    def run(self) -> Result:
        adapted, acts = self.point.users_policy()
        assert acts is not None
        if self.stored is not None:
            return Result({"same": acts_alike(self.stored, acts)})
        again = self.point.figures(adapted, min(self.point.method.packets, _CHECK_PACKETS))
        return Result(
            {"same": _agree(self.row, again), "roughly": self.row["method"] != "exact"}, behaviour=acts
        )


def _agree(stored: Row, again: Row) -> bool:
    if stored["method"] == again["method"] == "exact":
        return all(
            math.isclose(stored[key], again[key], rel_tol=1e-4) for key in ("per", "energy", "transmissions")
        )
    for key in ("per", "score"):
        (low, high), (other_low, other_high) = _likely(stored, key), _likely(again, key)
        if high < other_low or other_high < low:
            return False
    return math.isclose(stored["energy"], again["energy"], rel_tol=0.2)


def _likely(row: Row, key: str) -> tuple[float, float]:
    """Twice the 95% interval."""
    low, high = row.get(f"{key}_interval", (row[key], row[key]))
    return 2 * low - row[key], 2 * high - row[key]
