"""The EM loop: iterate until the estimates stop changing."""

from emvs_lib._em.batch import Batch, Outcome, Stopping
from emvs_lib._em.iteration import Model, State, map_iteration, published_iteration
from emvs_lib._solvers.problem import Solver


def run_em(
    start: State, model: Model, solver: Solver, stopping: Stopping, history: bool
) -> list[Outcome]:
    """Return where EM ends, for each spike variance of `model`."""
    iteration = map_iteration if model.variant == "map" else published_iteration
    batch = Batch(start, model, stopping, history)
    while not batch.finished:
        new = iteration(batch.now, batch.model, solver)
        batch.advance(new)  # the fits that have stopped changing leave
    return batch.outcomes
