"""What the soak fits, and how it judges each kind of fit."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy.optimize import linprog

import jaxreg
from benchmarks import soak_checks as checks
from benchmarks import soak_problems as problems
from benchmarks.soak_checks import L1, LOSSES, SUP, Array, Bounds
from benchmarks.soak_problems import Path, Problem, Shape

SHAPES = (50, 10), (20, 18), (12, 30), (12, 300)
TALL, NARROW, ONE_OF_EACH = SHAPES[:2], SHAPES[:3], SHAPES[::2]
LONG = ((12, 1024),)
# As shares of λ_max: a short path for the dearer methods, and one that goes on to least squares.
SHORT = np.geomspace(1, 1e-3, 10)
DEEP = np.array([1e-3, 1e-5, 1e-7, 1e-9, 0])
ZERO = np.zeros(1)


class Batch(NamedTuple):
    """Problems in float64, their fits, those as standardised paths, and the data's epsilon."""

    problem: Problem
    fits: Any
    path: Path
    grain: float

    @classmethod
    def of(cls, problem: Problem, fits: Any, grain: float) -> "Batch":
        problem, fits = jax.tree.map(lambda part: np.asarray(part, float), (problem, fits))
        return cls(problem, fits, Path.of(problem, fits.coef, grain), grain)

    @property
    def lam(self) -> Array:
        return self.fits.param

    @property
    def y(self) -> Array:
        return self.problem.y[:, None]


Fitter = Callable[..., jaxreg.Fit]
Judge = Callable[[Batch], Any]


class Method(NamedTuple):
    """One row of the soak.

    Attributes:
        fit: `(problem, lam, **options) -> Fit`.
        judge: Gives each model's excess, or `Bounds` on its objective.
        share: How many paths it gets, for each hundred of the lasso's.
        grid: Shares of the lasso's λ_max; None for the method's default path.
        loss: Its name, unless it is the squared.
        counts_df: Whether `df` is the number of coefficients that are not zero.
        direct: Whether it is always called outside `jit`, as its solver needs.
    """

    fit: Fitter
    judge: Judge
    share: float
    shapes: tuple[Shape, ...] = SHAPES
    grid: Array | None = None
    loss: str | None = None
    counts_df: bool = True
    direct: bool = False


def _calling(function: Fitter, **fixed: Any) -> Fitter:
    """Each of `fixed` that is a function is taken of the problem."""

    def fit(problem: Problem, lam: Any, **options: Any) -> jaxreg.Fit:
        given = {
            name: value(problem) if callable(value) else value for name, value in fixed.items()
        }
        return function(problem.X, problem.y, lam, weights=problem.weights, **given, **options)

    return fit


def _as_path(function: Fitter) -> Fitter:
    def fit(problem: Problem, _: None) -> jaxreg.Fit:
        one = function(problem.X, problem.y, weights=problem.weights)
        return jax.tree.map(lambda leaf: jnp.asarray(leaf)[None], one)

    return fit


def _groups(problem: Problem) -> Array:
    return problems.groups_of(problem.X.shape[-1])


def response_for(loss: str | None, problem: Problem) -> Problem:
    """One problem with its y turned into labels, counts, or values on the scale of Huber's δ."""
    if loss is None:
        return problem
    middle = np.median(problem.y)
    scaled = (problem.y - middle) / (np.median(np.abs(problem.y - middle)) or 1)
    y = {"logistic": 1.0 * (scaled > 0), "poisson": np.round(np.exp(np.clip(scaled, -3, 3)))}
    return problem._replace(y=y.get(loss, scaled))


def grids_for(method: Method, problem: Problem) -> Array | None:
    """Each problem's values of λ."""
    if method.grid is None:
        return None
    problem = jax.tree.map(lambda part: part.astype(float), problem)
    null = Path.of(problem, np.zeros_like(problem.X[:, :1]))
    scale = 0.5 if method.loss in ("huber", "quantile") else null.y_scale
    return np.maximum(L1.dual(null.correlation), 0.01) * scale * method.grid


def _by_norm(norm: Callable[[Batch], checks.Norm]) -> Judge:
    return lambda batch: checks.norm_bounds(batch.path, batch.lam, norm(batch))


def _elastic_net(batch: Batch) -> Bounds:
    path, ratio = batch.path, batch.problem.l1_ratio[:, None]
    objective = path.mean_square + 2 * _net_penalty(batch, batch.lam, path.coef)
    return Bounds(objective, objective - problems.elastic_net_gap(path, batch.lam, ratio))


def _net_penalty(batch: Batch, lam: Array, coef: Array) -> Array:
    ratio = batch.problem.l1_ratio[:, None]
    return lam * (ratio * L1.size(coef) / batch.path.y_scale + (1 - ratio) * (coef**2).sum(2) / 2)


def _adaptive_norm(batch: Batch) -> checks.Norm:
    path = batch.path
    left, values, right = np.linalg.svd(path.X * np.sqrt(path.shares).mT, full_matrices=False)
    scores = (path.y * np.sqrt(path.shares)) @ left
    pilot = (scores * (values / (values**2 + 0.1))[:, None]) @ right
    return checks.weighted_l1(1 / np.abs(pilot * path.y_scale[..., None]))


def _relaxed(batch: Batch) -> Array:
    """What one coefficient of the second stage could gain."""
    path, lam = batch.path, (batch.lam / 2 / batch.path.y_scale)[..., None]
    return (np.where(path.coef != 0, path.correlation - lam * np.sign(path.coef), 0) ** 2).max(2)


def _deep(penalty: Callable[[Batch, Array, Array], Array]) -> Judge:
    def judge(batch: Batch) -> Array:
        def at(coef: Array, i: int) -> Array:
            return penalty(batch, batch.lam[:, i, None], coef)

        return checks.above_rivals(batch.path, at, batch.grain)

    return judge


def _deep_norm(norm: Callable[[Batch], checks.Norm]) -> Judge:
    return _deep(lambda batch, lam, coef: lam / batch.path.y_scale * norm(batch).size(coef))


def _above_least_squares(batch: Batch) -> Array:
    """For the last model, which claims to be least squares."""
    path, excess = batch.path, np.zeros_like(batch.path.mean_square)
    last = path._replace(coef=path.coef[:, -1:], mean_square=path.mean_square[:, -1:])
    excess[:, -1:] = checks.above_rivals(last, lambda coef, _: 0 * coef[..., 0], batch.grain)
    return excess


def _rounding(batch: Batch) -> Array:
    """What rounding the coefficients does to a correlation."""
    return 4 * batch.grain * L1.size(batch.path.coef)


def _lar(variant: str) -> Judge:
    def judge(batch: Batch) -> Array:
        breach = problems.lar_error(batch.path, variant, batch.grain)
        breach -= np.maximum.accumulate(_rounding(batch), axis=1)
        # LAR allows its correlations an error of eps^0.4, which is scaled to the usual tolerance.
        tolerance = 1e-4 if batch.grain > 1e-10 else 1e-8
        return np.maximum(breach * tolerance / batch.grain**0.4, _above_least_squares(batch))

    return judge


def _subsets(*judges: Callable[[Path, float], Array], full: bool = False) -> Judge:
    def judge(batch: Batch) -> Array:
        found = [each(batch.path, batch.grain) for each in (*judges, checks.above_own_columns)]
        return np.max(found + [_above_least_squares(batch)] * full, axis=0)

    return judge


def _predictions(batch: Batch) -> Array:
    """(problems, models, n), on the scale of the link."""
    # Large coefficients cancel, which in float64 would add as much error as the fit's own rounding.
    coef, X = (part.astype(np.longdouble) for part in (batch.fits.coef, batch.problem.X))
    return (coef @ X.mT + batch.fits.intercept[..., None]).astype(float)


def _without_rounding(batch: Batch, name: str) -> Array:
    """The predictions with the best intercept within the rounding of the reported one."""
    shares, at = batch.path.shares, _predictions(batch)
    means = np.abs(shares @ batch.problem.X)
    high = 8 * batch.grain * (np.abs(batch.fits.coef) * means).sum(2, keepdims=True)
    low = -high
    for _ in range(40):
        middle = (low + high) / 2
        slopes = np.where(shares > 0, shares * LOSSES[name].slope(batch.y, at + middle), 0)
        rises = slopes.sum(2, keepdims=True) > 0
        low, high = np.where(rises, low, middle), np.where(rises, middle, high)
    return at + (low + high) / 2


def _relative(batch: Batch, name: str, values: Any) -> Any:
    loss, shares = LOSSES[name], batch.path.shares
    null = loss.average(
        batch.y, shares, checks.best_predictions(loss, batch.y, shares, batch.path.X[..., :0])
    )
    return jax.tree.map(lambda value: value / np.maximum(null, 1e-6), values)


def _loss_bounds(name: str) -> Judge:
    def judge(batch: Batch) -> Bounds:
        at = _without_rounding(batch, name)
        return _relative(
            batch, name, checks.loss_bounds(LOSSES[name], batch.path, batch.y, at, batch.lam)
        )

    return judge


def _unpenalised_loss(name: str) -> Judge:
    def judge(batch: Batch) -> Array:
        loss, shares = LOSSES[name], batch.path.shares
        unweighting = np.where(shares > 0, shares, np.inf).mT ** -0.5
        basis = checks.orthonormal(batch.path, batch.grain)[0] * unweighting
        # The basis of a weak direction is off by round-off over its length. From the fit, that
        # costs the gain its square; from zero, it would make one out of nothing.
        at = _without_rounding(batch, name)
        best = checks.best_predictions(loss, batch.y, shares, basis, at)
        slopes = np.sqrt((shares * np.where(shares > 0, loss.slope(batch.y, at), 0) ** 2).sum(2))
        blur = batch.grain * np.linalg.norm(batch.path.coef, axis=2) * batch.path.y_scale
        gain = loss.average(batch.y, shares, at) - loss.average(batch.y, shares, best)
        return _relative(batch, name, gain - blur * slopes)

    return judge


def _quantile(batch: Batch) -> Array:
    """The last model, against the coefficients that SciPy's linear program finds."""
    path, at = batch.path, _without_rounding(batch, "quantile")
    excess = np.zeros_like(path.mean_square)
    for i, (X, y, w) in enumerate(zip(path.X, batch.problem.y, path.shares[:, 0], strict=True)):
        (n, p), lam = X.shape, batch.lam[i, -1]
        terms = np.column_stack([np.ones(n), X, np.eye(n)])
        cost = np.concatenate([[0], np.full(p, lam), w / 2])
        found = linprog(np.tile(cost, 2), A_eq=np.hstack([terms, -terms]), b_eq=y).x
        rival = (found[: len(cost)] - found[len(cost) :])[: p + 1]
        lowest = w @ np.abs(y - terms[:, : p + 1] @ rival) / 2 + lam * L1.size(rival[1:])
        own = w @ np.abs(y - at[i, -1]) / 2 + lam * L1.size(path.coef[i, -1]) * path.y_scale[i, 0]
        excess[i, -1] = own - lowest
    return _relative(batch, "quantile", excess)


def _concave(name: str) -> Judge:
    return lambda batch: checks.concave_violation(batch.path, batch.lam, name) - _rounding(batch)


def _group_norm(batch: Batch) -> checks.Norm:
    return checks.grouped(_groups(batch.problem))


def _fused_norm(batch: Batch) -> checks.Norm:
    return checks.fused(batch.path)


_lasso, _net = _calling(jaxreg.lasso), _calling(jaxreg.elastic_net, l1_ratio=lambda p: p.l1_ratio)
_group, _fused = _calling(jaxreg.group_lasso, groups=_groups), _calling(jaxreg.fused_lasso)
_bounded = _calling(
    jaxreg.lasso,
    penalty_factor=lambda p: p.penalty_factor,
    lower=lambda p: p.lower,
    upper=lambda p: p.upper,
)
_adaptive = _calling(jaxreg.adaptive_lasso, pilot_lam=lambda p: p.weights.sum() / 10)
_penalized = functools.partial(_calling, jaxreg.penalized)
_Shrinking = functools.partial(Method, counts_df=False)

METHODS = {
    "lasso": Method(_lasso, _by_norm(lambda _: L1), 100),
    "lasso:deep": Method(_lasso, _deep_norm(lambda _: L1), 200, grid=DEEP),
    "lasso:bounded": _Shrinking(
        _bounded, lambda b: checks.bounded_lasso_gain(b.path, b.lam, b.problem), 8
    ),
    "elastic_net": _Shrinking(_net, _elastic_net, 2),
    "elastic_net:deep": _Shrinking(_net, _deep(_net_penalty), 6, NARROW, DEEP),
    "elastic_net:long": _Shrinking(_net, _elastic_net, 0.4, LONG, direct=True),
    "group_lasso": _Shrinking(_group, _by_norm(_group_norm), 1.5),
    "group_lasso:deep": _Shrinking(_group, _deep_norm(_group_norm), 4, TALL, DEEP),
    "group_lasso:long": _Shrinking(_group, _by_norm(_group_norm), 0.4, LONG, direct=True),
    "adaptive_lasso": Method(_adaptive, _by_norm(_adaptive_norm), 16, ONE_OF_EACH),
    "relaxed_lasso": Method(_calling(jaxreg.relaxed_lasso), _relaxed, 6, ONE_OF_EACH, SHORT),
    "scad": Method(_calling(jaxreg.scad), _concave("scad"), 3, ONE_OF_EACH),
    "mcp": Method(_calling(jaxreg.mcp), _concave("mcp"), 3, ONE_OF_EACH),
    "fused_lasso": _Shrinking(_fused, _by_norm(_fused_norm), 0.6, ONE_OF_EACH, SHORT),
    "fused_lasso:deep": _Shrinking(_fused, _deep_norm(_fused_norm), 1, TALL[:1], DEEP),
    "bridge": _Shrinking(
        _calling(jaxreg.bridge, q=1.5),
        lambda b: checks.power_bounds(b.path, b.lam, 1.5),
        0.6,
        ONE_OF_EACH,
        SHORT,
    ),
    "sup_norm": _Shrinking(
        _penalized(penalty="sup_norm"), _by_norm(lambda _: SUP), 0.6, ONE_OF_EACH, SHORT
    ),
    "dantzig:zero": Method(_calling(jaxreg.dantzig), _above_least_squares, 40, TALL, ZERO),
    "lar": Method(_calling(jaxreg.lar), _lar("lar"), 60),
    "lar:lasso": Method(_calling(jaxreg.lar, variant="lasso"), _lar("lasso"), 24),
    "lar:stagewise": Method(_calling(jaxreg.lar, variant="stagewise"), _lar("stagewise"), 8),
    "ols": _Shrinking(_as_path(jaxreg.ols), _above_least_squares, 130, NARROW),
    "ridge:zero": _Shrinking(_calling(jaxreg.ridge), _above_least_squares, 20, NARROW, ZERO),
    "best_subset": Method(
        _calling(jaxreg.best_subset), _subsets(checks.above_best_subsets), 24, TALL[:1]
    ),
    "forward_stepwise": Method(
        _calling(jaxreg.forward_stepwise), _subsets(checks.above_forward_steps), 100
    ),
    "backward_stepwise": Method(
        _calling(jaxreg.backward_stepwise), _subsets(full=True), 130, TALL[:1]
    ),
    "stepwise": Method(_as_path(jaxreg.stepwise), _subsets(), 130, TALL[:1]),
    **{
        name: Method(_penalized(loss=name), _loss_bounds(name), 1.2, ONE_OF_EACH, SHORT, name)
        for name in ("huber", "logistic", "poisson")
    },
    # Large enough for the solver to skip columns, and to put off a new Hessian.
    "logistic:large": Method(
        _penalized(loss="logistic"), _loss_bounds("logistic"), 0.1, ((560, 120),), SHORT, "logistic"
    ),
    "quantile": Method(_penalized(loss="quantile"), _quantile, 1.2, ONE_OF_EACH, SHORT, "quantile"),
    **{
        f"{name}:zero": Method(
            _penalized(loss=name), _unpenalised_loss(name), 3, TALL[:1], ZERO, name
        )
        for name in LOSSES
    },
}


def rss_error(method: Method, batch: Batch) -> Array:
    """The error in each `rss`, over what its own size and the model's rounding allow."""
    path, problem, grain = batch.path, batch.problem, batch.grain
    reported = batch.fits.rss / problem.weights.sum(1, keepdims=True)
    own, size = path.mean_square * path.y_scale**2, (1 + L1.size(path.coef)) * path.y_scale
    if method.loss is not None:
        mean = np.where(path.shares > 0, LOSSES[method.loss].mean(_predictions(batch)), 0)
        own = (path.shares * (batch.y - mean) ** 2).sum(2)
        size += (np.abs(batch.fits.coef) * np.abs(path.shares @ problem.X)).sum(2)
        size *= np.maximum(np.abs(mean).max(2), 1) if method.loss == "poisson" else 1
    rounding = 32 * grain * size
    allowed = 8 * grain**0.5 * own + rounding * (2 * np.sqrt(own) + rounding)
    return np.abs(reported - own) / np.maximum(allowed, 1e-300)


def df_is_wrong(name: str, batch: Batch) -> Array:
    """Whether each `df` differs from the count, the rank or the trace, or exceeds the count."""
    df, path = batch.fits.df, batch.path
    count = np.count_nonzero(batch.fits.coef, axis=2)
    if METHODS[name].counts_df:
        # Once y is fitted exactly, a further column of a subset may get exactly zero.
        exact = path.mean_square < batch.grain
        # So does one that is orthogonal to the residual, which leaves the model as it was.
        idle = np.abs(np.diff(path.mean_square, prepend=np.inf)) < batch.grain
        idle &= (np.diff(df, prepend=df[:, :1]) > 0) & (name == "forward_stepwise")
        return (df < count) | (~exact & (df > count + np.cumsum(idle, 1)))
    if name in ("ols", "ridge:zero"):
        clear = np.count_nonzero(checks.orthonormal(path, batch.grain)[1], axis=1)[:, None]
        return (df < clear) | (df > (batch.problem.weights > 0).sum(1, keepdims=True) - 1)
    if name.startswith("group_lasso"):
        # A zero inside a chosen group is free to move.
        groups = _groups(batch.problem)
        count = np.count_nonzero((path.coef != 0) @ (groups[:, None] == groups), axis=2)
    wrong = ~((df >= -1e-3) & (df <= count + 1e-3 * np.maximum(count, 1)))
    if name == "elastic_net":
        models = [len(df[0]) // 3, -1]
        rows = (path.X * np.sqrt(path.shares).mT)[:, None] * (path.coef[:, models, None] != 0)
        squares = np.linalg.svd(rows, compute_uv=False) ** 2
        ridge = (batch.lam[:, models] * (1 - batch.problem.l1_ratio[:, None]))[..., None]
        trace = (squares / (squares + ridge)).sum(2)
        # The manual allows a direction that cross-products cannot resolve to count in part.
        unresolved = squares / (squares + ridge) * (squares + ridge < 2 * batch.grain**0.7)
        allowed = batch.grain**0.25 * (1 + trace) + unresolved.sum(2)
        wrong[:, models] |= np.abs(df[:, models] - trace) > allowed
    return wrong
