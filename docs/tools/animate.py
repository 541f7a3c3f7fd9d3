"""Draw a short animation of each env under one of its heuristics, for its page in the manual.

Run `make animations`, or name some envs: python docs/tools/animate.py Clinic-v1
"""

import io
import sys
from pathlib import Path

import gymnasium as gym
import numpy as np
from PIL import Image

import servicegym as sg
from servicegym.common.files import write_bytes

FOLDER = Path(__file__).parents[1] / "images"
FRAMES, WIDTH, MILLISECONDS = 24, 560, 300

# The heuristic, the steps before the first frame, and the steps from each frame to the next.
SCENES = {
    "DiscretionaryRelease-v0": ("double_threshold", 40, 1),
    "TwoServerRelease-v0": ("double_threshold", 40, 1),
    "TwoClassRelease-v0": ("double_threshold", 40, 1),
    "TwoClassReleasePartial-v0": ("double_threshold", 40, 1),
    "LearningServer-v0": ("smax", 20, 15),
    "OverworkPool-v0": ("hysteresis", 200, 60),
    "StaffingLoop-v0": ("erlang_c", 0, 1),
    "Clinic-v1": ("lcw", 20, 20),
    "ClinicSmall-v0": ("lcw", 0, 1),
    "ServiceFactory-v0": ("cyclic_plan", 4, 4),
    "CrissCross-v0": ("c_mu", 100, 3),
    "NModel-v0": ("max_weight", 500, 5),
    "Reentrant-v0": ("c_mu", 2_000, 25),
    "Network-v0": ("c_mu", 300, 5),
    "ContactCentre-v0": ("c_mu", 80, 150),
}


def animate(name: str) -> None:
    heuristic, lead_in, stride = SCENES[name]
    env = gym.make(f"servicegym/{name}", render_mode="rgb_array")
    policy, frames = sg.baseline(env, heuristic), []
    observation, _ = env.reset(seed=1)
    for step in range(FRAMES * stride + lead_in):
        observation, _, terminated, truncated, _ = env.step(policy(observation))
        if terminated or (step >= lead_in and (step - lead_in) % stride == 0):
            frame = Image.fromarray(env.render())
            frame.thumbnail((WIDTH, WIDTH), Image.Resampling.LANCZOS)
            frames.append(frame)
        if terminated or truncated:
            break
    palette = Image.fromarray(np.vstack(frames)).quantize(64, Image.Quantize.FASTOCTREE)
    first, *rest = (frame.quantize(palette=palette, dither=Image.Dither.NONE) for frame in frames)
    gif = io.BytesIO()
    first.save(gif, "GIF", save_all=True, append_images=rest, duration=MILLISECONDS, loop=0)
    write_bytes(FOLDER / f"{name.rpartition('-v')[0]}.gif", gif.getvalue())


if __name__ == "__main__":
    for name in sys.argv[1:] or SCENES:
        animate(name)
