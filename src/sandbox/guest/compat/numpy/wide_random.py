"""Random draws beyond 32 bits, from `random` and from NumPy.

Each takes the steps that a 64-bit machine takes, so a seed gives the same numbers. Small draws are left to the original.
"""

import functools
import math
import random
import sys
from collections.abc import Callable
from typing import Any

from ...core import hooks
from . import wide_arrays

#: A mean above this could give a draw that does not fit in 32 bits.
_LARGE_MEAN = 10**7
#: With a larger exponent than this, no draw from Zipf's distribution is beyond 32 bits.
_HEAVY_TAIL = 2.75

_choice = random.Random.choice
_choices = random.Random.choices
_sample = random.Random.sample


def _huge_length(population: Any) -> int | None:
    """The length of a range that is too long for `len`."""
    if type(population) is not range or not population:
        return None
    length = (population[-1] - population.start) // population.step + 1
    return length if length > sys.maxsize else None


@functools.wraps(_choice)
def _wide_choice(self: random.Random, seq: Any) -> Any:
    length = _huge_length(seq)
    return seq[self.randrange(length)] if length else _choice(self, seq)


@functools.wraps(_choices)
def _wide_choices(
    self: random.Random, population: Any, weights: Any = None, *, cum_weights: Any = None, k: int = 1
) -> Any:
    length = _huge_length(population)
    if not length or weights is not None or cum_weights is not None:
        return _choices(self, population, weights, cum_weights=cum_weights, k=k)
    return [population[math.floor(self.random() * length)] for _ in range(k)]


@functools.wraps(_sample)
def _wide_sample(self: random.Random, population: Any, k: int, *, counts: Any = None) -> Any:
    length = _huge_length(population)
    if not length or counts is not None:
        return _sample(self, population, k, counts=counts)
    if not 0 <= k <= length:
        raise ValueError("Sample larger than population or is negative")
    # A dict drops repeats and keeps the order of drawing.
    positions: dict[int, None] = {}
    while len(positions) < k:
        positions[self.randrange(length)] = None
    return [population[position] for position in positions]


def install() -> None:
    hooks.adapters["numpy.random.mtrand"] = adapt_legacy
    hooks.adapters["numpy.random._generator"] = adapt_generator
    for name, method in {"choice": _wide_choice, "choices": _wide_choices, "sample": _wide_sample}.items():
        setattr(random.Random, name, method)
        # The module's functions are methods of one hidden generator.
        setattr(random, name, getattr(vars(random)["_inst"], name))
    if secrets := sys.modules.get("secrets"):
        vars(secrets).update(choice=secrets._sysrand.choice)


# Each function below gives None if NumPy's own method should draw, or should refuse the arguments.


def _generator(state: Any) -> Any:
    """The newer interface draws in 64 bits. This one draws from the stream of `state`."""
    return wide_arrays.np.random.Generator(state._bit_generator)


def _draw_each(draw: Callable[..., int], size: Any, *parameters: Any) -> Any:
    np = wide_arrays.np
    shape = np.broadcast(*parameters).shape if size is None else size
    columns = [np.broadcast_to(parameter, shape) for parameter in parameters]
    drawn = [draw(*values) for values in zip(*(column.ravel().tolist() for column in columns), strict=True)]
    return drawn[0] if size is None and not shape else np.array(drawn, np.int64).reshape(shape)


def _poisson(state: Any, lam: Any = 1.0, size: Any = None) -> Any:
    is_large = (wide_arrays.np.asarray(lam, float) > _LARGE_MEAN).any()
    return _generator(state).poisson(lam, size) if is_large else None


def _binomial(state: Any, n: Any, p: Any, size: Any = None) -> Any:
    is_large = (wide_arrays.np.asarray(n, float) > sys.maxsize).any()
    return _generator(state).binomial(n, p, size) if is_large else None


def _negative_binomial(state: Any, n: Any, p: Any, size: Any = None) -> Any:
    np = wide_arrays.np
    n, p = np.asarray(n, float), np.asarray(p, float)
    if not ((n > 0) & (p > 0) & (p <= 1)).all() or not (np.maximum(n, 1) * (1 - p) / p > _LARGE_MEAN).any():
        return None
    generator = _generator(state)
    return _draw_each(lambda n, p: generator.poisson(state.gamma(n, (1 - p) / p)), size, n, p)


def _geometric(state: Any, p: Any, size: Any = None) -> Any:
    np = wide_arrays.np
    p = np.asarray(p, float)
    if not (p < 1 / _LARGE_MEAN).any() or not ((p > 0) & (p <= 1)).all():
        return None
    uniform = state.random_sample(p.shape if size is None else size)
    trials = np.ceil(np.log1p(-uniform) / np.log(1 - np.broadcast_to(p, uniform.shape)))
    # A success that is certain comes out as 0 trials.
    drawn = np.where(trials == 0, 1, trials).astype(np.int64)
    return drawn if size is not None or p.ndim else int(drawn)


def _zipf_draws(state: Any, exponent: float, count: int) -> Any:
    """Rejection sampling. A round makes only as many tries as draws are missing, so it takes no number too many."""
    np = wide_arrays.np
    power = exponent - 1
    bound = 2.0**power
    drawn = np.empty(0, np.int64)
    while len(drawn) < count:
        first, second = state.random_sample((count - len(drawn), 2)).T
        tried = np.floor((1 - first) ** (-1 / power))
        ratio = (1 + 1 / tried) ** power
        is_kept = (tried < 2.0**63) & (second * tried * (ratio - 1) / (bound - 1) <= ratio / bound)
        drawn = np.concatenate([drawn, tried[is_kept].astype(np.int64)])
    return drawn


def _zipf(state: Any, a: Any, size: Any = None) -> Any:
    np = wide_arrays.np
    a = np.asarray(a, float)
    if not (a < _HEAVY_TAIL).any() or not (a > 1).all():
        return None
    if a.ndim or size is None:
        return _draw_each(lambda exponent: int(_zipf_draws(state, exponent, 1)[0]), size, a)
    return _zipf_draws(state, float(a), int(np.prod(size))).reshape(size)


def _logseries_draw(state: Any, p: float) -> int:
    """Kemp's method."""
    while True:
        first = state.random_sample()
        if first >= p:
            return 1
        bound = 1 - math.exp(math.log(1 - p) * state.random_sample())
        if first > bound * bound:
            return 1 if first >= bound else 2
        if first > 0 and bound < 1:
            return math.floor(1 + math.log(first) / math.log(bound))


def _logseries(state: Any, p: Any, size: Any = None) -> Any:
    p = wide_arrays.np.asarray(p, float)
    if not (1 - p < 1 / _LARGE_MEAN).any() or not ((p >= 0) & (p < 1)).all():
        return None
    return _draw_each(functools.partial(_logseries_draw, state), size, p)


def _legacy_choice(state: Any, a: Any, size: Any = None, replace: bool = True, p: Any = None) -> Any:
    np = wide_arrays.np
    if not isinstance(a, int | np.integer) or a <= sys.maxsize or not replace or p is not None:
        return None
    drawn = state.randint(0, a, size, np.int64)
    return int(drawn) if size is None else drawn


def _distinct_choice(
    generator: Any, a: Any, size: Any = None, replace: bool = True, p: Any = None, axis: int = 0, shuffle: bool = True
) -> Any:
    """Floyd's method. NumPy's own loop for it counts in 32 bits, and does not end for a larger population."""
    np = wide_arrays.np
    if replace or p is not None or not isinstance(a, int | np.integer) or a <= sys.maxsize:
        return None
    count = 1 if size is None else int(np.prod(size))
    if not 0 <= count <= a:
        return None
    taken: dict[int, None] = {}
    for highest in range(a - count, a):
        value = int(generator.integers(highest + 1))
        taken[highest if value in taken else value] = None
    drawn = list(taken)
    if shuffle:
        for at in reversed(range(1, count)):
            other = generator.integers(at + 1)
            drawn[at], drawn[other] = drawn[other], drawn[at]
    return drawn[0] if size is None else np.array(drawn, np.int64).reshape(size)


def _trying_first(wide: Callable[..., Any], original: Any) -> Any:
    @functools.wraps(original)
    def draw(*args: Any, **options: Any) -> Any:
        drawn = wide(*args, **options)
        return original(*args, **options) if drawn is None else drawn

    return draw


def adapt_legacy(mtrand: Any) -> None:
    """The class itself is changed, because SciPy draws through it too."""
    wide_draws: dict[str, Callable[..., Any]] = {
        "binomial": _binomial,
        "choice": _legacy_choice,
        "geometric": _geometric,
        "logseries": _logseries,
        "negative_binomial": _negative_binomial,
        "poisson": _poisson,
        "zipf": _zipf,
    }
    methods = {name: _trying_first(wide, getattr(mtrand.RandomState, name)) for name, wide in wide_draws.items()}
    wide_arrays.set_methods(mtrand.RandomState, methods)
    # The module's functions are methods of one hidden state.
    vars(mtrand).update({name: getattr(mtrand._rand, name) for name in methods})


def adapt_generator(module: Any) -> None:
    wide_arrays.set_methods(module.Generator, {"choice": _trying_first(_distinct_choice, module.Generator.choice)})
