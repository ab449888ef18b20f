"""Run the chains in rounds, until the Monte Carlo errors are small enough."""

import numpy as np
from joblib import Parallel, delayed
from scipy import sparse
from tqdm import tqdm

from emvs_lib._average.draws import N_CHAINS, Budget, Draws
from emvs_lib._average.explore import Found
from emvs_lib._average.outcome import contrasts
from emvs_lib._average.problem import Problem
from emvs_lib._average.stacking import Coefficients, own_matrix
from emvs_lib._average.tuning import Tuner
from emvs_lib._inputs import Array, Seed
from emvs_lib._mcmc.diagnostics import probability_errors
from emvs_lib._mcmc.jump.chain import Chain, Snapshot
from emvs_lib._mcmc.jump.likelihood import tabulate
from emvs_lib._mcmc.jump.state import Labels, Target

_BURN_IN = 0.2
_FIRST_ROUND = 20  # sweeps; each later round adds a quarter to the run, if that is more
_LEAST_SWEEPS = 400  # errors estimated from shorter chains are not to be trusted
_MOST_SWEEPS = 10_000
_SNAPSHOTS_A_ROUND = 25  # about 700 are then left after burn-in
# The spikes' probabilities may have errors this many times the tolerance. Any more, and chains that
# have seldom changed spike can stop early, with the genes' errors looking smaller than they are.
_SPIKE_LENIENCE = 2
_FEW, _FINER = 20, 5  # with so few candidates, errors this many times smaller are cheap
_PLAUSIBLE = 20  # chains start at spike variances whose log mass is within this of the best


def sample(
    problem: Problem, searches: dict[float, Found], log_spike: Array, guess: Array, budget: Budget
) -> Draws:
    """Sample the posterior, from the models that the `searches` found."""
    grid, p = list(searches), len(problem.variables)
    target = _target(problem, grid, log_spike)
    rngs = _generators(budget.random_state)
    chains = list(map(Chain, _starts(target, list(searches.values())), rngs))
    curvature = np.array([_curvature(found) for found in searches.values()])
    tuner = Tuner(problem.variables, curvature, guess)

    done, inclusion = 0, guess
    aim, most = _limits(problem, budget)
    bar = tqdm(total=most, unit="sweep", disable=not budget.progress)
    with Parallel(budget.n_jobs, require="sharedmem") as parallel, bar:
        while done < most:
            length = min(max(_FIRST_ROUND, done // 4), most - done)
            stride = max(length // _SNAPSHOTS_A_ROUND, 1)
            work = target, tuner.tuning(inclusion), length // stride, stride
            glides = parallel(delayed(chain.advance)(*work) for chain in chains)
            tuner.adapt_steps(np.sum(glides, axis=0))
            bar.update(chains[0].now.sweep - done)
            done = chains[0].now.sweep

            events = _events(chains, int(_BURN_IN * done), p, len(grid))
            frequency = events.sum(axis=0) / events.shape[0]
            inclusion, errors = frequency[:p], probability_errors(events, N_CHAINS)
            worst = max(errors[:p].max(initial=0), errors[p:].max() / _SPIKE_LENIENCE)
            bar.set_postfix_str(f"error {worst:.3f}, aiming at {aim:.3f}")
            if done >= _LEAST_SWEEPS and worst <= aim:
                break

    kept = [s for chain in chains for s in chain.snapshots if s.sweep > _BURN_IN * done]
    return Draws(
        gamma=events[:, :p],
        inclusion=inclusion,
        inclusion_se=errors[:p],
        spikes=dict(zip(grid, frequency[p:].tolist(), strict=True)),
        spikes_se=errors[p:],
        converged=bool(done >= _LEAST_SWEEPS and worst <= budget.tol),
        n_sweeps=done,
        coefficients=_coefficients(problem, target, kept),
        nu0=np.take(grid, [snapshot.level for snapshot in kept]),
    )


def _generators(seed: Seed | np.random.RandomState) -> list[np.random.Generator]:
    """Return a generator for each chain. scikit-learn's users may pass the older kind."""
    if isinstance(seed, np.random.RandomState):
        seed = int(seed.randint(2**31))
    return np.random.default_rng(seed).spawn(N_CHAINS)


def _limits(problem: Problem, budget: Budget) -> tuple[float, int]:
    """Return the error to aim at, and the most sweeps to make."""
    if len(problem.variables) <= _FEW:
        return budget.tol / _FINER, budget.max_sweeps or _MOST_SWEEPS
    affordable = max(_MOST_SWEEPS // problem.outcome.D, _LEAST_SWEEPS)
    return budget.tol, budget.max_sweeps or affordable


def _target(problem: Problem, grid: list[float], log_spike: Array) -> Target:
    """Return the posterior, in the arrays that the compiled moves read."""
    background = grid[-1] > 0
    shared = np.ascontiguousarray(problem.shared(background))
    K = problem.outcome.D + 1
    return Target(
        labels=Labels(problem.y, tabulate(problem.link, K)),
        contrasts=np.ascontiguousarray(contrasts(K)) if K > 2 else None,
        variables=problem.variables,
        shared=shared,
        lengths=np.square(shared).sum(axis=1),
        scales=np.array([problem.scales(nu0, background) for nu0 in grid]),
        n_shared=np.array([len(problem.scales(nu0, nu0 > 0)) for nu0 in grid], dtype=np.int64),
        slab=problem.nu1 - np.array(grid),
        log_spike=log_spike,
        log_prior=problem.log_prior,
        log_weight=problem.log_weight,
    )


def _starts(target: Target, searches: list[Found]) -> list[Snapshot]:
    """Return the modes of different good models, spread over the plausible spike variances."""
    best_first = sorted(range(len(searches)), key=lambda level: -searches[level].log_mass)
    least = searches[best_first[0]].log_mass - _PLAUSIBLE
    levels = [level for level in best_first if searches[level].log_mass >= least]
    starts = []
    for chain in range(N_CHAINS):
        rank, place = divmod(chain, len(levels))
        scorer = searches[levels[place]].scorer
        model = scorer.ranked()[rank % len(scorer.fits)]
        mode, s = scorer.fits[model].mode.T, len(scorer.shared)
        b = np.zeros((len(target.shared), mode.shape[1]))
        b[:s] = mode[:s]
        members, beta = np.array(model, dtype=np.int64), np.sqrt(scorer.slab) * mode[s:]
        starts.append(Snapshot(0, levels[place], members, beta, b))
    return starts


def _curvature(found: Found) -> float:
    """Return a sample's mean curvature at the best model's mode."""
    scorer = found.scorer
    W = scorer.outcome.derivatives(scorer.eta(scorer.ranked()[0]))[1]
    return float(np.einsum("aai->ai", W).mean())


def _events(chains: list[Chain], burn_in: int, p: int, n_levels: int) -> sparse.csr_array:
    """Return a row for each sweep after burn-in: p indicators of γ, then L of the level."""
    pieces = []
    for chain in chains:
        ends = np.r_[0, np.concatenate(chain.sizes).cumsum()]
        members, levels = np.concatenate(chain.members), np.concatenate(chain.levels)
        gamma = sparse.csr_array((np.ones(len(members)), members, ends), (len(levels), p))
        level = sparse.csr_array(np.eye(n_levels)[levels])
        pieces.append(sparse.hstack([gamma, level], format="csr")[burn_in:])
    return sparse.vstack(pieces, format="csr")


def _coefficients(problem: Problem, target: Target, snapshots: list[Snapshot]) -> Coefficients:
    f, p = len(problem.fixed), len(problem.variables)
    shared = np.array([s.b.T * target.scales[s.level] for s in snapshots])
    models = [tuple(s.members.tolist()) for s in snapshots]
    own = own_matrix(models, [s.beta.T for s in snapshots], p)
    directions = problem.directions if len(target.shared) > f else np.empty((0, p))
    return Coefficients(shared[..., :f], own, shared[..., f:], directions)
