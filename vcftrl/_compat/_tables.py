"""Every format of the recipes' state, and the step from each to the next."""

import jax.numpy as jnp

from vcftrl._compat._format import Format, Values, direction
from vcftrl._directions._kron import KronState
from vcftrl._directions._muon import MomentsState
from vcftrl._directions._peak_scaled import AveragesState
from vcftrl._leaf_kinds import _choice
from vcftrl._numerics import _blocks, _leaves
from vcftrl._numerics._gradients import quotient
from vcftrl._numerics._report import FORMAT
from vcftrl._step_size._autotune_state import AutotuneState

_DIRECTIONS = KronState, MomentsState, AveragesState  # in no chain before format 5
_FIRST_RATE, _LARGEST_RATE = 3e-5, 1e18  # in formats 2 and 3
_ANCHORED = 3  # their mode for a leaf whose buffer held x_0, and not x − x_0
_WATCHED_PATH = {
    "path": "anchor watch short_steps",
    "path/watch": "mode start_norm first_norm first_checksum last_gauge rounding "
    "least_drift asked granted best_share",
}


def format_of(release: int, fresh: AutotuneState) -> int:
    """The third release kept format 2 for `auto`, and added the other recipes."""
    is_auto = isinstance(direction(fresh), AveragesState)
    return min(release, 2) if is_auto and release <= 3 else max(release, 3)


def _bettors(at: str, parts: str = "", *more_tuples: str) -> dict[str, str]:
    """Early learners ran `vcftrl` by coordinate, on an array or a tuple of `parts`."""
    sums = f"{at}/ftrl/regularizer_state"
    tuples = f"{at}/ftrl/theta", f"{sums}/squared_sum", f"{sums}/q", f"{at}/bound"
    return dict.fromkeys(tuples + more_tuples if parts else (), parts) | {
        at: "ftrl bound schedule_state clipped_steps",
        f"{at}/ftrl": "count phase theta regularizer_state max_grad_norm skipped_steps",
        sums: "squared_sum q log_initial_scale log_ceiling saturated",
    }


def _learner(at: str) -> dict[str, str]:
    pairs = _bettors(f"{at}/bettors", "0 1", f"{at}/bets", f"{at}/best_bets")
    return pairs | {at: "bettors bets best_bets"}


def _auto_trees(maxima: str, means: str, anchor: str, fresh: AutotuneState) -> Values:
    _, recent_max, mean_grad = direction(fresh)
    return {maxima: recent_max, means: mean_grad, anchor: fresh.path.anchor}


def _base_trees(fresh: AutotuneState) -> Values:
    is_ours = isinstance(direction(fresh), _DIRECTIONS)
    base = direction(fresh) if is_ours else fresh.base_state
    return {"base_state": base, "path/anchor": fresh.path.anchor}


def _zeros(places: str) -> Values:
    return dict.fromkeys(places.split(), 0)


def _from_1(old: Values) -> Values:
    farthest = _blocks.largest(_blocks.norms("coordinate", old["offset"]))
    return _zeros("path/watch/start_norm path/watch/last_gauge path/short_steps") | {
        "learner/bettors/ftrl/count": old["learners/ftrl/count"],
        "learner/bettors/ftrl/skipped_steps": old["learners/ftrl/skipped_steps"],
        "learner/bets/0": old["bets/whole"],
        "learner/best_bets/0": old["best_bets/whole"],
        "learner/best_bets/1": old["best_bets/leaves"],
        "path/anchor": old["offset"],
        "path/watch/mode": jnp.zeros_like(old["bets/leaves"]),
        "recent_max": old["bound"],
        "mean_push": old["momentum"],
        "last_factor": 0,
        "largest_grad_norm": old["max_grad_norm"],
        "bad_steps": old["skipped_steps"],
        "met_ceiling": farthest >= old["ceiling"],
    }


def _from_2(old: Values) -> Values:
    whole = jnp.minimum(old["learner/best_bets/0"], _LARGEST_RATE)
    rates = jnp.clip(100 * old["learner/best_bets/1"], whole / 10, whole)
    samples = old["learner/bettors/ftrl/count"] - old["bad_steps"]
    means = _blocks.multiply("leaf", 1 / rates, old["mean_push"])  # of g times the rate
    return {
        f"falling/{at}": x for at, x in old.items() if at.startswith("learner/")
    } | {
        "base_state": AveragesState(samples, old["recent_max"], means),
        "falling/steps_off_peak": ~(old["learner/bets/0"] >= whole),
        "gauges/kinds": jnp.asarray(_choice.kinds(old["recent_max"], None)),
        "gauges/last_rates": rates,
        "uphill_lead": 0,
    }


def _from_3(old: Values) -> Values:
    is_anchored, rates = old["path/watch/mode"] == _ANCHORED, old["gauges/last_rates"]
    norms = _blocks.norms("leaf", _leaves.widened(old["path/anchor"]))
    start_norms = jnp.maximum(old["path/watch/start_norm"], 0)  # −1 if unknown
    distances = jnp.where(is_anchored, old["path/watch/last_gauge"], norms)
    overflowed = old["falling/learner/bettors/ftrl/skipped_steps"] > 0
    overflowed |= old["falling/learner/best_bets/0"] >= _LARGEST_RATE
    return _zeros("path/progress/last_asked idle_steps peak_grad_norm") | {
        "learner/bets/bettors/ftrl/count": old["falling/learner/bettors/ftrl/count"],
        "learner/rounds_for_less": old["falling/steps_off_peak"][None],
        "path/is_anchored": is_anchored,
        "path/start_norms": jnp.where(is_anchored, norms, start_norms),
        "path/progress/squared_offsets": jnp.square(distances),
        "gauges/last_rates": jnp.where(rates > 0, rates, _FIRST_RATE),  # 0 at first
        "short_steps": old["path/short_steps"],
        "met_ceiling": old["met_ceiling"] | overflowed,
    }


def _from_4(old: Values) -> Values:
    base, rates = old["base_state"], old["gauges/last_rates"]
    reported = rates[jnp.argmin(old["gauges/kinds"])]
    rate = jnp.max(rates) if isinstance(base, AveragesState) else reported
    active = old["learner/bets/bettors/ftrl/count"] - old["idle_steps"]
    is_rising = old["learner/rounds_for_less"][-1] == 0
    squares = old["path/progress/squared_offsets"] + old["path/progress/last_asked"]
    sizes = old["path/start_norms"] / _blocks.root_sizes(old["path/anchor"])
    # The next step fits a radius of 0 to the rate.
    return _zeros(
        "learner/radius learner/usual_update learner/slopes/usual_slope "
        "learner/slopes/steep_growth learner/slopes/shock_step path/total_asked"
    ) | {
        "base_state": (base,) if isinstance(base, _DIRECTIONS) else base,
        "count": old["learner/bets/bettors/ftrl/count"],
        "active_steps": active,
        "learner/rate": rate,
        "learner/slopes/mean_slope": -1,
        "learner/slopes/turns": jnp.where(is_rising, 0, active),
        "path/start_sizes": sizes,
        "path/squared_offsets": jnp.maximum(squares, 0),
        "path/last_asked": jnp.zeros_like(squares),
        "path/stretch": 1,
        "kinds": old["gauges/kinds"],
        "last_multipliers": quotient(rates, rate),
        "peak_factor": active > 0,
        "spiked_steps": old["short_steps"],
    }


def _from_5(old: Values) -> Values:
    squares = jnp.maximum(old["path/squared_offsets"] + old["path/last_asked"], 0)
    peak = jnp.where(old["peak_factor"] > 0, old["peak_factor"], 1)
    # The rate had been divided by any enlargement of the updates.
    stretch = jnp.maximum(old["path/stretch"], 1)
    return {
        "learner/rate": old["learner/rate"] * peak,
        "learner/radius": jnp.where(stretch > 2, 0, old["learner/radius"]),
        "path/squared_offsets": jnp.where(
            old["path/is_anchored"], old["path/squared_offsets"], squares
        ),
        "distance": jnp.sqrt(jnp.sum(squares)),
        "last_factor": old["last_factor"] / peak,
        "uphill_lead": old["uphill_lead"] - jnp.minimum(old["active_steps"], 20) / 2,
        "learner/jump_step": old["active_steps"],
        "bad_streak": 0,
    }


FORMATS = {
    1: Format(
        fields={
            "": "learners bets best_bets bound momentum offset ceiling max_grad_norm "
            "skipped_steps",
            **_bettors("learners", "whole leaves", "bets", "best_bets"),
        },
        classes={
            "": "_auto.AutoState _format_1.AutoState _compat._format_1.AutoState",
            "bets": "_auto.PerLearner _format_1.PerLearner "
            "_compat._format_1.PerLearner",
        },
        trees=lambda fresh: _auto_trees("bound", "momentum", "offset", fresh),
        converted=_from_1,
    ),
    2: Format(
        fields={
            "": "learner path recent_max mean_push last_factor largest_grad_norm "
            "bad_steps met_ceiling",
            **_learner("learner"),
            **_WATCHED_PATH,
        },
        classes={"": "_auto.AutoStateV2 _compat._format_3.AutoStateV2"},
        trees=lambda fresh: _auto_trees(
            "recent_max", "mean_push", "path/anchor", fresh
        ),
        converted=_from_2,
    ),
    3: Format(
        fields={
            "": "base_state falling path gauges last_factor uphill_lead "
            "largest_grad_norm bad_steps met_ceiling",
            "falling": "learner steps_off_peak",
            **_learner("falling/learner"),
            **_WATCHED_PATH,
            "gauges": "kinds largest_grads largest_updates last_rates last_pushes",
        },
        classes={
            "": "_tuner.TunerState _compat._format_3.ScalingState",
            "falling": "_falling.FallingState _compat._format_3.FallingState",
            "falling/learner": "_learner.LearnerState _compat._format_3.LearnerState",
            "path": "_path.PathState _compat._format_3.PathState",
            "path/watch": "_watch.WatchState _compat._format_3.WatchState",
            "gauges": "_tuner.Gauges _compat._format_3.LeafStatistics",
        },
        trees=_base_trees,
        converted=_from_3,
    ),
    4: Format(
        fields={
            "": "base_state format_for_upgrade_state learner path gauges unit "
            "last_factor idle_steps uphill_lead usual_grad_norm peak_grad_norm "
            "largest_grad_norm short_steps bad_steps met_ceiling",
            "learner": "bets usual_slopes largest_slopes mean_votes carried_votes "
            "rounds_for_less",
            "learner/bets": "bettors iterates",
            **_bettors("learner/bets/bettors"),
            "path": "anchor is_anchored start_norms start_scales progress",
            "path/progress": "squared_offsets last_asked net_asked net_granted "
            "gross_asked gross_granted best_share",
            "gauges": "kinds largest_updates risen_offsets last_rates",
        },
        classes={
            "": "_recipes._state.RecipeState _compat._format_4.RecipeState "
            "_recipes._auto.AutoRecipeState _compat._format_4.AutoRecipeState",
            "learner": "_step_size._learner.LearnerState "
            "_compat._format_4.LearnerState",
            "learner/bets": "_step_size._bets.BetsState _compat._format_4.BetsState",
            "path": "_step_size._displacement.OffsetState "
            "_compat._format_4.OffsetState",
            "path/progress": "_step_size._progress.ProgressState "
            "_compat._format_4.ProgressState",
            "gauges": "_recipes._state.LeafGauges _compat._format_4.LeafGauges",
        },
        trees=_base_trees,
        converted=_from_4,
    ),
    5: Format(
        fields={
            "": "base_state format_for_upgrade_state count active_steps learner path "
            "kinds last_multipliers last_factor peak_factor uphill_lead "
            "peak_grad_norm largest_grad_norm spiked_steps bad_steps met_ceiling",
            "learner": "radius rate usual_update slopes",
            "learner/slopes": "usual_slope mean_slope steep_growth turns shock_step",
            "path": "anchor is_anchored start_sizes squared_offsets last_asked "
            "total_asked stretch",
        },
        classes={
            "": "_step_size._state.AutotuneState _recipes._auto.StateOfAuto",
            "learner": "_step_size._radius.RadiusState",
            "path": "_step_size._offset.PathState",
        },
        trees=lambda fresh: {
            "base_state": fresh.base_state,
            "path/anchor": fresh.path.anchor,
        },
        converted=_from_5,
    ),
    FORMAT: Format(
        {"": " ".join(AutotuneState._fields)}, {}, AutotuneState._asdict, dict
    ),
}
