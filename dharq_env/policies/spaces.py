"""What tells whether a user's network was made for a link: its sizes, and trial observations."""

import dataclasses
import itertools
import sys
from collections.abc import Callable
from typing import Any

import numpy as np

from dharq_env.link import Link, release_offsets
from dharq_env.protocol.observation import VIEW_SETTINGS, observation_size, observations_of
from dharq_env.protocol.transmitter import first_known
from dharq_env.support.arrays import Floats

_TRIAL_ROWS = 256


def views_by_size(link: Link) -> dict[int, Link]:
    """The ideal link with each choice of `VIEW_SETTINGS`, by the size of its observation."""
    choices = (
        dict(zip(VIEW_SETTINGS, flags, strict=True)) for flags in itertools.product((False, True), repeat=2)
    )
    links = (dataclasses.replace(link.ideal(), **choice) for choice in choices)  # type: ignore[arg-type]
    return {observation_size(each): each for each in links}


def other_view(subject: str, made_for: Link, link: Link) -> ValueError:
    names = [name for name in VIEW_SETTINGS if getattr(made_for, name) != getattr(link, name)]
    theirs, ours = (", ".join(f"{name}={getattr(each, name)}" for name in names) for each in (made_for, link))
    return ValueError(
        f"the {subject} was made for other spaces: its observations fit a link with {theirs}, "
        f"and this one has {ours}"
    )


def trial_observations(link: Link) -> Floats:
    """Each value of `slots_left`, many times over."""
    slots = np.arange(_TRIAL_ROWS)[:, None] + release_offsets(link)
    return observations_of(link, first_known(link, 1 + slots % (link.window + link.period - 1)))


def same_outputs(first: Floats, second: Floats) -> bool:
    return np.allclose(first, second, rtol=1e-5, atol=1e-6, equal_nan=True)


def varies(outputs: Callable[[Floats], Any], link: Link) -> bool:
    """Whether a torch network draws random numbers or has a memory. Its action may show that too rarely."""
    torch, observations = sys.modules["torch"], trial_observations(link)
    generator = torch.get_rng_state()
    repeats = same_outputs(outputs(observations), outputs(observations))
    return not (repeats and torch.equal(generator, torch.get_rng_state()))
