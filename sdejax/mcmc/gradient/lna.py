"""The posterior under the linear noise approximation, with states by backward sampling."""

from collections.abc import Sequence
from typing import Any, ClassVar

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray, Scalar

from ..._compile.runtime import call, is_double, vmap
from ..._numerics.ode import Solver, as_solver
from ...kernels.split_hmc import SplitHMCState
from ...likelihoods.guided.likelihood import guided_likelihood
from ...likelihoods.lna import LNALikelihood
from ...model.sde import SDE
from ...optimize.mode import Mode, find_mode, refine_mode
from ...problem.batch import Batch
from ...problem.problem import Point
from ..method import Method, Stage, Start
from . import hamiltonian
from .marginal import MarginalSampler, marginal_start


class NUTSSampler(MarginalSampler):
    """The same state and warm-up, moved by blackjax's NUTS."""

    @property
    def reach(self) -> float:
        return 2**7 * super().reach

    def step(self, key: PRNGKeyArray, state: SplitHMCState) -> tuple[Any, dict[str, Scalar]]:
        from blackjax.mcmc import hmc, nuts  # importing blackjax starts JAX's backend

        def log_density(position: Array) -> Scalar:
            return self.log_ratio(position)[0] - 0.5 * position @ position

        x = state.position
        start = hmc.HMCState(x, state.loglikelihood - 0.5 * x @ x, state.gradient - x)
        size = jnp.where(self.restart, 1e-7, self.stable_step)
        kernel: Any = nuts.build_kernel()
        (x, density, gradient), info = kernel(key, start, log_density, size, jnp.ones(len(x)), 7)
        point = self.whitening.place(self.problem, x)[0]
        last = (
            info.trajectory_leftmost_state.logdensity + info.trajectory_rightmost_state.logdensity
        )
        return SplitHMCState(x, density + 0.5 * x @ x, gradient + x, (point, None)), {
            "acceptance_rate": info.acceptance_rate,
            "diverging": info.is_divergent & jnp.isfinite(last),
            "undefined": ~jnp.isfinite(last),
            "n_steps": info.num_integration_steps,
            "energy": info.energy,
        }

    def steps_for(self, stable: np.ndarray, duration: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return stable, np.ones(len(stable))


def check_gaussian(name: str, batch: Batch) -> None:
    for column, law in zip(batch.outline.columns, batch.outline.laws, strict=True):
        if not law.is_gaussian:
            raise ValueError(
                f"The method {name!r} needs exact, normal or log-normal observations, but "
                f"{column!r} has `obs.{law.__name__}`. Use 'hmc' to sample, or 'laplace' to "
                "estimate."
            )


def has_closed_form(batch: Batch) -> bool:
    return batch.outline.sde.lna_moments is not SDE.lna_moments and not batch.outline.is_driven


def lna_likelihood(
    batch: Batch, solver: Solver | None, restart: bool, on_log_scale: str | None = None
) -> LNALikelihood:
    return batch.stack(
        lambda problem, data: LNALikelihood(
            problem, batch.blocks(data, cut=restart), solver, restart, on_log_scale
        )
    )


def _log_likelihoods(likelihood: LNALikelihood, point: Point) -> Array:
    return vmap(LNALikelihood.log_likelihood)(likelihood, point)


def checked_likelihood(
    batch: Batch, mode: Mode, solver: Solver | None, restart: bool
) -> LNALikelihood:
    """With the fewest fixed steps that agree with an error-controlled solver at the mode."""
    if solver is not None or has_closed_form(batch):
        return lna_likelihood(batch, solver, restart)

    def at_mode(solver: Solver) -> np.ndarray:
        return call(_log_likelihoods, lna_likelihood(batch, solver, restart), mode.point).sum(
            1, dtype=float
        )

    wanted = at_mode(Solver())
    usable = np.isfinite(wanted)
    tolerance = 0.01 + (1e-6 if is_double() else 1e-5) * np.abs(wanted)
    # One step is never chosen: it would leave no margin for the posterior's faster tail.
    for steps in (2, 4, 12, 40) if usable.any() else ():
        with np.errstate(invalid="ignore"):
            if (np.abs(at_mode(Solver(steps=steps)) - wanted) < tolerance)[usable].all():
                return lna_likelihood(batch, Solver(steps=steps), restart)
    return lna_likelihood(batch, Solver(stiff=True), restart)


class LNA(Method):
    """NUTS on the likelihood of the linear noise approximation.

    Args:
        restart: Start the ODE again from each filtered mean. If not, it follows one path from t0.
        solver: For each interval. By default, as few fixed steps as agree with an error-controlled
            solver at the posterior's mode, or an implicit solver if none do.
    """

    restart: bool = True
    solver: Solver | None = eqx.field(default=None, converter=as_solver)

    name = "lna"
    has_grid = has_checked_grid = False
    approximation = "the linear noise approximation replaces each transition by a normal one"

    def check(self, batch: Batch) -> None:
        check_gaussian(self.name, batch)
        if not batch.structure.slots:
            raise ValueError(
                "The method 'lna' needs a parameter to estimate. Use 'hmc' for the states alone."
            )

    def start(self, batch: Batch, chains: int) -> Start:
        mode = find_mode(batch, guided_likelihood(batch))
        return marginal_start(
            NUTSSampler,
            batch,
            checked_likelihood(batch, mode, self.solver, self.restart),
            mode,
            chains,
        )

    def warm_up(self) -> Sequence[Stage]:
        return hamiltonian.warm_up(worth=0.2)


class LNAA(Method):
    """Heydari et al.'s approximation with additive noise: a closed-form LNA along one ODE path."""

    name = "lnaa"
    has_grid = has_checked_grid = False
    approximation = "the linear noise approximation, along one ODE path from the initial state"
    on_log_scale: ClassVar[str | None] = None

    def check(self, batch: Batch) -> None:
        check_gaussian(self.name, batch)
        plain = not batch.outline.jumps
        if not has_closed_form(batch) or (
            self.on_log_scale and not (plain and hasattr(batch.outline.sde, self.on_log_scale))
        ):
            raise ValueError(
                f"The method {self.name!r} needs a model with its closed form, such as "
                "`sj.models.Logistic`, and no doses or inputs. Use 'lna' or 'hmc'."
            )

    def start(self, batch: Batch, chains: int) -> Start:
        likelihood = lna_likelihood(batch, None, False, self.on_log_scale)
        return marginal_start(
            MarginalSampler, batch, likelihood, find_mode(batch, likelihood), chains
        )

    def warm_up(self) -> Sequence[Stage]:
        return hamiltonian.warm_up(worth=0.15, lengths=(4, 12))


class LNAM(LNAA):
    """Heydari et al.'s approximation with multiplicative noise: `LNAA` for the size's logarithm."""

    name = "lnam"
    approximation = "the linear noise approximation of the logarithm, along one ODE path"
    on_log_scale = "_lnam"


class RRTR(LNAA):
    """Román-Román and Torres-Ruiz's approximation, whose noise never returns to the capacity."""

    name = "rrtr"
    approximation = "the growth rate is that along the ODE's path, whatever the noise does"
    on_log_scale = "_rrtr"


def check_tuning(name: str, tuning: str, batch: Batch) -> None:
    if tuning not in ("pilot", "lna"):
        raise ValueError(f"`tuning` must be 'pilot' or 'lna', not {tuning!r}.")
    if tuning == "lna":
        check_gaussian(f"{name}, tuned by the LNA,", batch)


def lna_mode(batch: Batch, near: Mode) -> tuple[Mode, LNALikelihood]:
    """The mode and curvature of the approximation's posterior, for other methods to start from."""
    likelihood = lna_likelihood(batch, Solver(steps=max(2, batch.most_steps // 2)), True)
    return refine_mode(near, likelihood), likelihood
