"""The table of workloads: the problem, who runs it, and how the answers are measured."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from benchmarks import accuracy, floors, problems
from benchmarks.problems import Arrays
from benchmarks.race import Contender, Outcome, Track

Measure = Callable[[np.ndarray], float]


class Workload(NamedTuple):
    """`measure` takes the arrays and gives the error of an answer."""

    problem: Callable[[], Arrays]
    ours: Contender
    peers: Sequence[Contender]
    measure: Callable[[Arrays], Measure]
    floor: Callable[[Arrays], float]

    def run(self, limit: float, peers: int | None, tighten: bool) -> Outcome:
        """Races the first so many `peers`, with `limit` seconds for each process."""
        data = self.problem()
        track, measure = Track(data, limit), self.measure(data)
        runs = list(track.race(self.peers[:peers], measure, tighten))
        return Outcome(track.run(self.ours, self.ours.settings[0], measure), runs, self.floor(data))


def ours(function: str, setting: str | None = None) -> Contender:
    """jaxreg, through a function of `benchmarks.ours`."""
    return Contender("jaxreg", f"benchmarks.ours:{function}", (setting,))


def _peer(name: str, function: str, *tighter: float) -> Contender:
    return Contender(name, f"benchmarks.peers.python:{function}", (None, *tighter))


def _adelie(function: str) -> Contender:
    return Contender("adelie", f"benchmarks.peers.adelie_paths:{function}", (None, 1e-14, 1e-16))


def _glmnet(task: str, name: str = "glmnet") -> Contender:
    return Contender(name, f"R:{task}", (None, 1e-14, 1e-16, 1e-18))


def _by(error: Callable[[Arrays, np.ndarray], float]) -> Callable[[Arrays], Measure]:
    return lambda data: partial(error, data)


def _excess_rss(data: Arrays) -> Measure:
    """How far an answer's RSS is above the least seen so far. Ours is measured last."""
    seen = []

    def measure(answer: np.ndarray) -> float:
        seen.append(accuracy.subset_rss(data, answer))
        return float((seen[-1] / np.min(seen, axis=0) - 1).max())

    return measure


LARS = _peer("lars_path", "lars_path")
GLMNET = _glmnet("glmnet")
SKLEARN = _peer("lasso_path", "enet_path", 4e-7)
CELER = _peer("celer", "celer_path", 1e-10, 1e-13)
_DESCENT = (GLMNET, _adelie("lasso"), CELER, _peer("skglm", "skglm_path", 1e-7), SKLEARN)
_MIXED = (
    _glmnet("elastic_net"),
    _adelie("elastic_net"),
    _peer("enet_path", "mixed_enet_path", 4e-7),
)
_GAP = _by(accuracy.lasso_gap)

WORKLOADS = {
    "study": Workload(
        partial(problems.replicates, 1000, 100),
        ours("study"),
        (LARS, GLMNET, SKLEARN),
        _GAP,
        floors.study,
    ),
    "subsets": Workload(
        partial(problems.replicates, 50, 300),
        ours("subsets"),
        (Contender("leaps", "R:leaps"),),
        _excess_rss,
        floors.subsets,
    ),
    "tall": Workload(problems.tall, ours("lasso"), (LARS, *_DESCENT), _GAP, floors.gram),
    "wide": Workload(problems.wide, ours("lasso"), (LARS, *_DESCENT), _GAP, floors.certificate),
    "large": Workload(
        partial(problems.path, 1000, 5000, 0.5, 50, 1e-2),
        ours("lasso"),
        (LARS, *_DESCENT),
        _GAP,
        floors.certificate,
    ),
    "cv": Workload(
        problems.tall,
        ours("cv"),
        (
            _peer("LassoLarsCV", "lasso_lars_cv"),
            _peer("LassoCV", "lasso_cv", 4e-7),
            _glmnet("cv", "cv.glmnet"),
        ),
        _by(accuracy.chosen_gap),
        floors.gram,
    ),
    "ridge": Workload(
        problems.for_ridge,
        ours("ridge"),
        [
            Contender("RidgeCV", "benchmarks.peers.python:ridge_cv", (mode,))
            for mode in ("svd", "auto")
        ],
        _by(accuracy.leave_one_out_error),
        floors.leverages,
    ),
    "group": Workload(
        problems.for_groups,
        ours("group_lasso"),
        (_adelie("groups"), _peer("celer", "celer_groups", 1e-10, 1e-13)),
        _by(accuracy.group_gap),
        floors.certificate,
    ),
    "cd": Workload(problems.wide, ours("lasso", "cd"), _DESCENT, _GAP, floors.certificate),
    "prox": Workload(
        problems.single,
        ours("lasso", "prox"),
        (_peer("jaxopt", "jaxopt_prox", 1e-5, 1e-6, 1e-7),),
        _GAP,
        floors.certificate,
    ),
    "gradient": Workload(
        problems.single,
        ours("gradient"),
        (_peer("jaxopt", "jaxopt_gradient", 1e-5, 1e-7),),
        _by(accuracy.gradient_error),
        floors.certificate,
    ),
    "enet-wide": Workload(
        lambda: problems.for_elastic_net(problems.wide()),
        ours("elastic_net"),
        _MIXED,
        _by(accuracy.elastic_net_gap),
        floors.certificate,
    ),
    "enet-tall": Workload(
        lambda: problems.for_elastic_net(problems.tall()),
        ours("elastic_net"),
        _MIXED,
        _by(accuracy.elastic_net_gap),
        floors.gram,
    ),
    "one-ridge": Workload(
        lambda: problems.path(20_000, 300, 0.5, 50, 1, 1) | {"lams": np.array([100.0])},
        ours("one_ridge"),
        (_peer("Ridge", "one_ridge"),),
        _by(accuracy.ridge_error),
        floors.gram,
    ),
    "one-lasso": Workload(
        partial(problems.path, 100_000, 50, 0.5, 20, 0.1, 1),
        ours("lasso"),
        (_peer("Lasso", "one_lasso", 4e-7),),
        _GAP,
        floors.gram,
    ),
}
