"""The cybersecurity game in discrete time, for MFGLib. Runs in MFGLib's own environment."""

import json
import sys
import time

import torch
from mfglib.alg import FictitiousPlay
from mfglib.alg.q_fn import QFn
from mfglib.env import Environment
from mfglib.utils import mean_field_from_policy


def environment(g: dict, eta: list, kappa: float, steps: int) -> Environment:
    h, infected = g["T"] / steps, torch.tensor([0.0, 1, 0, 1])
    cost = g["k_D"] * torch.tensor([1.0, 1, 0, 0]) + g["k_I"] * infected
    fixed = torch.zeros(4, 4, 2)  # to, from, action
    fixed[0, 1], fixed[2, 3] = g["q_rec_D"], g["q_rec_U"]
    fixed[[2, 3, 0, 1], [0, 1, 2, 3], 1] = g["rho"]

    def reward(env: Environment, t: int, joint: torch.Tensor) -> torch.Tensor:
        return -(kappa * infected if t == steps else h * cost)[:, None].expand(4, 2)

    def transition(env: Environment, t: int, joint: torch.Tensor) -> torch.Tensor:
        _, di, _, ui = joint.sum(1).tolist()
        rates = fixed.clone()
        rates[1, 0] = g["v_H"] * g["q_inf_D"] + g["beta_DD"] * di + g["beta_UD"] * ui
        rates[3, 2] = g["v_H"] * g["q_inf_U"] + g["beta_UU"] * ui + g["beta_DU"] * di
        return h * rates + torch.eye(4)[..., None] * (1 - h * rates.sum(0))

    parts = {"mu0": torch.tensor(eta), "reward_fn": reward, "transition_fn": transition}
    return Environment(T=steps, S=(4,), A=(2,), r_max=max(kappa, 1), **parts)


if __name__ == "__main__":
    torch.set_num_threads(1)
    task = json.load(sys.stdin)
    env = environment(**task)
    start = time.perf_counter()
    # A step of one is plain best response, as in our own iteration.
    policies, scores, _ = FictitiousPlay(alpha=1).solve(env, max_iter=20, atol=1e-5, rtol=0)
    seconds = time.perf_counter() - start
    joint = mean_field_from_policy(policies[scores.index(min(scores))], env=env)
    u = -QFn(env, joint).optimal().amax(-1)
    json.dump({"seconds": seconds, "u": u.tolist(), "mu": joint.sum(-1).tolist()}, sys.stdout)
