"""Says what to write in place of a keyword that a function lacks."""

import difflib
import functools
import inspect
from collections.abc import Callable, Iterable
from typing import ParamSpec, TypeVar

from jaxreg.shapes import PyTree

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")

# Keywords of scikit-learn or glmnet, the option that the advice needs, and the advice.
_TRANSLATIONS = (
    ("alpha alphas", "lam", "scikit-learn's alpha is lam here, and glmnet's is l1_ratio."),
    ("lambda_ lambdas", "lam", "Pass the values of lam after y."),
    ("nlambda n_alphas", "n_lam", "Pass n_lam=."),
    ("lambda_min_ratio eps", "n_lam", "Pass lam_min_ratio=."),
    ("thresh", "tol", "Pass tol=."),
    ("positive", "lower", "Pass lower=0."),
    ("sample_weight", "weights", "Pass weights=."),
    ("family loss", "weights", "Use the method jaxreg.penalized, with loss=."),
    ("family", "loss", "Pass loss=."),
    ("cv nfolds foldid n_splits", "y", "Pass folds= to cross_validate or tune."),
    ("seed random_state", "y", "Pass key=jax.random.key(seed) to cross_validate or tune."),
    ("scoring type_measure", "y", "Pass error= to cross_validate or tune."),
)


def explains_keywords(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """Replaces Python's error for an unknown keyword with one that gives the remedy."""
    known = frozenset(inspect.signature(function).parameters)

    @functools.wraps(function)
    def checked(*args: Arguments.args, **keywords: Arguments.kwargs) -> Result:
        for keyword in keywords:
            if keyword not in known:
                raise unknown_keyword(function, keyword)
        return function(*args, **keywords)

    return checked


def unknown_keyword(function: Callable[..., PyTree], keyword: str) -> TypeError:
    """The error for a `keyword` that `function` does not take."""
    known = list(inspect.signature(function).parameters)
    options = [name for name in known if name not in ("X", "y")]
    advice = suggestion(keyword, options) or f" It takes {', '.join(options)}."
    for foreign, needed, translation in _TRANSLATIONS:
        if keyword in foreign.split() and needed in known:
            advice = f" {translation}"
    return TypeError(f"{function.__name__} has no option {keyword!r}.{advice}")


def suggestion(word: str, known: Iterable[str]) -> str:
    """A question to append to a message, if `word` looks like one of `known`."""
    close = difflib.get_close_matches(word, list(known), n=1)
    return f" Did you mean {close[0]}?" if close else ""
