"""The baseline for training: the paper's recipe for d = 3 in a plain PyTorch loop."""

import time

import numpy as np
import torch
from measure import draw
from torch.utils.data import DataLoader, TensorDataset

import mfgflow
from mfgflow.games import Family, LinearCongestion, Quadratic
from mfgflow.networks.bodies import perceptron
from mfgflow.resources import cores
from mfgflow.solver import Euler

GAMES = 3200


def seconds(epochs: int, threads: int) -> float:
    """Training alone: no labels, validation, logging or checkpoints are counted."""
    family = Family(Quadratic(), LinearCongestion())
    eta, kappa = draw(family, GAMES)
    solved = mfgflow.solve(
        family.game, family.terminal_cost, eta, kappa, solver=Euler(), exploitability=False
    )
    index = np.random.default_rng(0).integers(101, size=GAMES)
    inputs = torch.from_numpy(np.column_stack([index / 100, eta, kappa])).float()
    targets = solved.u[np.arange(GAMES), index].float()

    torch.set_num_threads(threads)
    network = perceptron(7, 3, width=64, depth=4, activation="relu")
    loader = DataLoader(TensorDataset(inputs, targets), batch_size=64, shuffle=True)
    optimizer = torch.optim.AdamW(network.parameters(), lr=8e-4)
    scheduler = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, epochs)
    start = time.perf_counter()
    for _ in range(epochs):
        for x, y in loader:
            optimizer.zero_grad()
            torch.nn.functional.smooth_l1_loss(network(x), y).backward()
            optimizer.step()
        scheduler.step()
    return time.perf_counter() - start


def best_seconds(epochs: int) -> float:
    """With one thread or with all, whichever a short trial finds faster."""
    threads = min({1, cores()}, key=lambda count: seconds(20, count))
    return seconds(epochs, threads)
