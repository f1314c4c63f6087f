"""Other people's networks, losses and training loops, with the optimizer swapped."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax

from benchmarks.harness.workload import Figures, PackagedProblem, Params, Setting
from benchmarks.workloads.fields import grid, relative_error
from benchmarks.workloads.pip_data import installed


def numpyro_flow() -> PackagedProblem:
    """NumPyro's SVI fits its autoregressive flow to a bent funnel in ten dimensions.

    The model observes nothing, so the negative ELBO is the KL divergence from it.
    """
    numpyro = installed("numpyro")
    infer, normal = numpyro.infer, numpyro.distributions.Normal

    def model() -> None:
        spread = numpyro.sample("spread", normal(0, 2))
        bend = numpyro.sample("bend", normal(spread**2 / 4, 1))
        scale = jnp.exp(spread / 2)
        numpyro.sample("effects", normal(bend, scale).expand([8]).to_event())

    def solver(optimizer: optax.GradientTransformation, particles: int) -> Any:
        guide = infer.autoguide.AutoIAFNormal(model, num_flows=2, hidden_dims=[32, 32])
        return infer.SVI(model, guide, optimizer, infer.Trace_ELBO(particles))

    def train(optimizer: Any, key: jax.Array, setting: Setting) -> tuple[Params, Any]:
        svi = solver(optimizer, setting.batch)
        result = svi.run(key, setting.steps, progress_bar=False)
        _, (params, state) = result.state.optim_state
        return params, state

    @jax.jit
    def evaluate(params: Params) -> Figures:
        svi = solver(optax.identity(), 65_536)
        state = svi.init(jax.random.key(0), init_params=params)
        return {"validation": svi.evaluate(state)}

    # One stray particle can multiply a run's score.
    return PackagedProblem(train, evaluate, replicas=5, average=np.median)


def burgers_solution(points: np.ndarray, viscosity: float) -> np.ndarray:
    """At rows of (t, x), from u = -sin(πx), by the Cole-Hopf transformation."""
    nodes, weights = np.polynomial.hermite.hermgauss(100)
    origins = np.pi * (points[:, 1:] - np.sqrt(4 * viscosity * points[:, :1]) * nodes)
    weights = weights * np.exp(-np.cos(origins) / (2 * np.pi * viscosity))
    return -(np.sin(origins) * weights).sum(axis=1) / weights.sum(axis=1)


def jinns_burgers(batch: int) -> PackagedProblem:
    """jinns solves Burgers' equation for one unit of time."""
    jinns, linear, viscosity = installed("jinns"), installed("equinox").nn.Linear, 0.03
    hidden = (jnp.tanh,), (linear, 32, 32)
    layers = (linear, 2, 32), *hidden, *hidden, (jnp.tanh,), (linear, 32, 1)
    network = functools.partial(
        jinns.nn.PINN_MLP.create, eqx_list=layers, eq_type="PDENonStatio"
    )
    points = jinns.data.CubicMeshPDENonStatio(
        key=jax.random.key(0),
        n=4096,
        nb=1024,
        ni=1024,
        domain_batch_size=batch,
        border_batch_size=batch // 4,
        initial_batch_size=batch // 2,
        dim=1,
        min_pts=(-1.0,),
        max_pts=(1.0,),
        tmin=0.0,
        tmax=1.0,
    )

    def start(key: jax.Array) -> Params:
        weights = network(key=key)[1]
        return jinns.parameters.Params(weights, {"nu": jnp.array(viscosity)})

    u, _ = network(key=jax.random.key(0))
    loss = jinns.loss.LossPDENonStatio(
        u=u,
        dynamic_loss=jinns.loss.BurgersEquation(Tmax=1.0),
        boundary_condition=jinns.loss.Dirichlet(),
        initial_condition_fun=lambda x: -jnp.sin(np.pi * x),
        loss_weights=jinns.loss.LossWeightsPDENonStatio(
            dyn_loss=1.0, boundary_loss=1.0, initial_condition=1.0
        ),
        params=start(jax.random.key(0)),
    )

    def train(optimizer: Any, key: jax.Array, setting: Setting) -> tuple[Params, Any]:
        result = jinns.solve(
            n_iter=setting.steps,
            init_params=start(key),
            data=points,
            loss=loss,
            optimizer=optimizer,
            verbose=False,
            ahead_of_time=False,
        )
        params, losses, *_, state = result[:6]
        # At a NaN jinns stops, leaves later losses at 0, and returns the step before.
        return optax.tree.scale(jnp.where(losses[-1] > 0, 1, jnp.nan), params), state

    def evaluate(params: Params) -> Figures:
        mesh = grid(64) * [0.5, 1] + [0.5, 0]
        values = jax.vmap(lambda point: u(point, params)[0])(jnp.asarray(mesh))
        return relative_error(values, burgers_solution(mesh, viscosity))

    return PackagedProblem(train, evaluate)
