"""Policies side by side on the same fading, frame by frame."""

import io
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np
from PIL import Image

from dharq_env.envs.rendering.picture import picture
from dharq_env.envs.rendering.timeline import Timeline
from dharq_env.envs.single import LinkEnv
from dharq_env.link import Link
from dharq_env.policies.adapters.adapt import as_policy
from dharq_env.support.files import write_atomically

Frame = dict[str, list[Timeline]]


def frames(policies: Mapping[str, Any], link: Link, slots: int, seed: int) -> Iterator[Frame]:
    """Each policy's timelines, one a user, after each slot."""
    players = {name: as_policy(policy, link) for name, policy in policies.items()}
    envs = {name: LinkEnv(render_mode="ansi", **link.settings()) for name in players}
    observations = {name: env.reset(seed=seed)[0] for name, env in envs.items()}
    for _ in range(slots):
        for name, env in envs.items():
            observations[name] = env.step(players[name](observations[name]))[0]
        yield {name: env._viewer.timelines for name, env in envs.items() if env._viewer is not None}


def image(frame: Frame) -> Image.Image:
    return Image.fromarray(np.vstack([picture(users, name) for name, users in frame.items()]))


def write_gif(all_frames: Iterator[Frame], path: Path, frames_per_second: float) -> None:
    images = (image(frame).quantize(64, Image.Quantize.FASTOCTREE) for frame in all_frames)
    first, packed = next(images), io.BytesIO()
    first.save(packed, "GIF", save_all=True, append_images=images, duration=1000 / frames_per_second, loop=0)
    write_atomically(path, packed.getvalue())
