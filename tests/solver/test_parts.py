"""The parts of the solver, each against something independent."""

from dataclasses import replace

import numpy as np
import psutil
import pytest
import torch

from mfgflow.games import BeachBar, Family, LinearCongestion, Quadratic, Savings, build_graph
from mfgflow.games.base import jumps_of
from mfgflow.games.jumps import Jumps
from mfgflow.solver.equations import equations_of
from mfgflow.solver.newton.banded import Banded
from mfgflow.solver.newton.barrier import Interior
from mfgflow.solver.newton.box import box_of
from mfgflow.solver.newton.condensed import Condensed
from mfgflow.solver.newton.sparse import Sparse
from mfgflow.solver.newton.system import Point, System
from mfgflow.solver.picard.linear import ScalarSolve, dense_solves, sparse_solves
from mfgflow.solver.time.mesh import Mesh
from mfgflow.solver.time.sweeps import pattern_of
from support.linear_games import arguments, drawn

EDGES = torch.tensor([[0, 0.1, 0.4, 0.5, 1.2]], dtype=torch.float64)


def randn(*shape):
    return torch.from_numpy(np.random.default_rng(sum(shape)).normal(size=shape))


def dense_solution(mesh, slope, start, backward):
    """The y without a defect, for a slope that is affine in y, by one dense solve."""
    zero = start.new_zeros(*start.shape[:2], mesh.t.shape[1])

    def defect(y):
        return mesh.defect(y, start, slope(y), backward)

    matrix = torch.autograd.functional.jacobian(defect, zero).view(zero.numel(), -1)
    return torch.linalg.solve(matrix, -defect(zero).flatten()).view_as(zero)


@pytest.mark.parametrize("backward", [False, True])
@pytest.mark.parametrize("nodes", [2, 4])
def test_the_orders_of_an_element(nodes, backward):
    """Of y' = -2 y: the values at the nodes, the continuous path, and what flows out at the end."""
    start, t = torch.ones(1, 1, 1, dtype=torch.float64), torch.linspace(0, 1, 801).double()

    def exact(t):
        return torch.exp(-2 * (1 - t if backward else t))

    def errors(elements):
        mesh = Mesh(torch.linspace(0, 1, elements + 1).double()[None], nodes)
        y = dense_solution(mesh, lambda y: -2 * y, start, backward)
        gaps = mesh.reconstructed(y, mesh.jumps(y, start, backward), backward).at(t) - exact(t)
        return [x.abs().max() for x in (y - exact(mesh.t), gaps, gaps[..., 0 if backward else -1])]

    orders = np.log2(np.divide(errors(8), errors(16)))
    assert orders == pytest.approx([nodes, nodes + 1, 2 * nodes - 1], abs=0.2)


def test_a_mesh_integrates_and_transfers_a_polynomial_exactly():
    mesh = Mesh(EDGES, 4)
    y, finer = mesh.t[None] ** 3, mesh.split(torch.tensor([1, 3, 1, 2]))
    assert finer.edges[0].tolist() == pytest.approx([0, 0.1, 0.2, 0.3, 0.4, 0.5, 0.85, 1.2])
    assert mesh.integral(y).item() == pytest.approx(1.2**4 / 4)
    torch.testing.assert_close(mesh.integral_to_end(y[0]), (1.2**4 - mesh.t**4) / 4)
    torch.testing.assert_close(mesh.transfer(y, finer), finer.t[None] ** 3)


@pytest.mark.parametrize("backward", [False, True])
def test_the_scalar_solve_against_a_dense_one(backward):
    mesh, shift, start = Mesh(EDGES), 30 * randn(2, 4).abs(), randn(3, 2, 1)
    source = randn(3, 2, mesh.t.shape[1])
    at_nodes = shift.repeat_interleave(mesh.nodes, 1)
    true = dense_solution(mesh, lambda y: source - at_nodes * y, start, backward)
    found = ScalarSolve(mesh.direction(backward), mesh.lengths, shift)(source, start)
    torch.testing.assert_close(found, true, rtol=0, atol=1e-9)


JUMPS = Jumps("abcde", [*zip("abcdeaac", "bcdeaccb", strict=True)])
"""A ring with chords, of which two are parallel."""


@pytest.mark.parametrize("backward", [False, True])
@pytest.mark.parametrize("solves", [dense_solves, sparse_solves])
def test_a_matrix_solve_against_a_dense_one(solves, backward):
    mesh, rates, discount = Mesh(EDGES), (2 * randn(8, 2, 4)).exp(), randn(2, 1).abs()
    source, start = randn(5, 2, mesh.t.shape[1]), torch.zeros(5, 2, 1, dtype=torch.float64)
    at_nodes = rates.repeat_interleave(mesh.nodes, 2)

    def slope(y):
        if backward:
            return source + JUMPS.sum_by_source(at_nodes * JUMPS.gains(y)) - discount * y
        return source + JUMPS.net_inflow(at_nodes, y)

    scaled = source * mesh.lengths.repeat_interleave(mesh.nodes, 1)
    found = solves(JUMPS, mesh, rates, discount)[backward](scaled, start)
    true = dense_solution(mesh, slope, start, backward)
    torch.testing.assert_close(found, true, rtol=0, atol=1e-9)


def test_the_gradient_of_a_sparse_sweep():
    mesh = Mesh(EDGES, 4)
    forward = sparse_solves(JUMPS, mesh, randn(8, 1, 4).exp(), 0.3)[0]
    assert torch.autograd.gradcheck(lambda g: forward(g, None), randn(5, 1, 16).requires_grad_())


def test_the_sparse_lu_drops_nothing():
    """A grid's LU fills in, and its rates here span twelve orders of magnitude."""
    pattern = pattern_of(jumps := jumps_of(build_graph(rows=9, columns=9)))
    rates = 10 ** np.random.default_rng(0).uniform(-8, 4, len(jumps))
    generator, side = np.zeros((81, 81)), np.eye(81, dtype=complex)
    generator[tuple(pattern.place[x] for x in jumps.ends(torch.device("cpu")))] = rates
    matrix = (2 + 3j) * side - generator + np.diag(generator.sum(1))
    (lu,) = pattern.factors(rates[None], np.array([[2 + 3j]]))
    assert np.abs(matrix @ lu.solve(side) - side).max() < 1e-10


def test_the_sparse_lus_of_a_long_mesh_take_memory_in_proportion_to_their_entries():
    """Reserved memory counts, since it becomes resident as the allocator hands it out again."""
    pattern = pattern_of(jumps := jumps_of(Savings()))
    rates, shifts = np.ones((600, len(jumps))), np.full((600, 3), 2 + 3j)
    pattern.factors(rates[:1], shifts[:1])
    before = psutil.Process().memory_info().vms
    factors = pattern.factors(rates, shifts)
    assert psutil.Process().memory_info().vms - before < 150 * sum(lu.nnz for lu in factors)


@pytest.mark.parametrize("kind", [Condensed, Sparse])
def test_newtons_step_against_autograd(kind):
    """The game has contagion, a dense coupling and a discount, and its end depends on the crowd."""
    game, _, eta, kappa = arguments(drawn(3, 5))
    game = replace(game, T=1.2, discount_rate=0.3, contagion=[0.5] * len(game.jumps))
    family = Family(game, LinearCongestion())
    system = System(family.problem(family.domain.parameters(eta, kappa)), None)
    linear = kind(system, *[pattern_of(game._indexed_jumps)] * (kind is Sparse))
    mesh = Mesh(EDGES, linear.nodes)
    mu, u = randn(5, 1, 1).softmax(0) * (1 + mesh.t / 9), 0.3 * randn(5, 1, 1) * mesh.t.cos()
    point = Point(mesh, torch.cat([mu, u]), stretch=0.8)

    def defect(z):
        return system.defect(replace(point, z=z))

    matrix = torch.autograd.functional.jacobian(defect, point.z).view(point.z.numel(), -1)
    true = torch.linalg.solve(matrix, -defect(point.z).flatten()).view_as(point.z)
    jacobian = linear.linearise(point)
    move, unsolved = jacobian.solve(jacobian.defect, 1e-7)
    assert unsolved <= 1e-7 and (move - true).abs().max() < 1e-5 * true.abs().max()


def test_the_equations_are_those_of_a_generator():
    family = Family(Quadratic(discount_rate=0.2), LinearCongestion())
    equations = equations_of(
        family.problem(family.domain.parameters([1, 0, 0], [0] * 3)), EDGES[:, :1]
    )
    u, mu = randn(3, 1, 1), randn(3, 1, 1).softmax(0)
    rates = (2 - (u[:, 0].T - u[:, 0]) / 8).clamp(1, 3).fill_diagonal_(0)
    generator = rates - rates.sum(1).diag()
    effort = 4 * ((rates - 2) ** 2).fill_diagonal_(0).sum(1)
    value = effort + mu.flatten() + generator @ u.flatten() - 0.2 * u.flatten()
    both = equations.slopes(u, mu, mu)
    for found in (both.value, equations.value_slope(u, mu)):
        torch.testing.assert_close(found.flatten(), value)
    for found in (both.flow, equations.flow_slope(u, mu)):
        torch.testing.assert_close(found.flatten(), mu.flatten() @ generator)


def test_the_banded_step_against_the_condensed_one():
    """The ring does not fill its last block, and its end depends on the crowd."""
    family = Family(BeachBar(n=19, T=1.2, discount_rate=0.3), LinearCongestion())
    problem = family.problem(family.draw(np.random.default_rng(0), 1))
    system, mesh = System(problem, box_of(problem, True)), Mesh(EDGES, Banded.nodes)
    mu, u = randn(19, 1, 16).softmax(0), 0.3 * randn(19, 1, 1) * mesh.t.cos()
    point = Point(mesh, torch.cat([mu, u]), Interior.centred(randn(38, 16).sigmoid(), 0.01))
    banded, condensed = (x.linearise(point) for x in (Banded.of(system), Condensed(system)))
    found, true = (x.solve(x.defect)[0] for x in (banded, condensed))
    assert (found - true).abs().max() < 1e-6 * true.abs().max()
