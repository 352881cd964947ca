"""Random models, composed from a grammar of ops that are hard to see through.

A seed gives a model with binary sites ``x``, labels ``z``, a bounded count ``k`` and reals ``b``.
No op in it raises in any state, so that PyMC's own log density is the reference everywhere.
"""

import collections
import gc
import warnings
from typing import Any, NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt

VALUES = {"x": range(2), "z": range(3), "k": range(4)}
DTYPES = ["bool", "int8", "uint8", "int16", "int32", "int64", "float64", "float64"]


class Array(NamedTuple):
    """An expression, and its shape, which PyTensor often does not know."""

    var: Any
    shape: tuple


class Grammar:
    def __init__(self, rng, leaves, smooth):
        self.rng, self.leaves, self.smooth = rng, leaves, smooth
        self.rules = [getattr(self, name) for name in dir(self) if name.startswith("by_")]
        self.rules += [self.by_arithmetic, self.by_reduction, self.by_boundary, self.by_product]
        self.rules += [self.by_writing, self.by_cast, self.by_moving_shape]

    def pick(self, items):
        return items[self.rng.integers(len(items))]

    def array(self, depth):
        if depth <= 0:
            return self.pick(self.leaves)
        return self.pick(self.rules)(self.array(depth - 1), depth - 1)

    def constant(self, shape, dtype=None):
        """Tenths do not add up exactly, and zeros and huge values make boundaries."""
        dtype = dtype or self.pick(DTYPES)
        values = self.rng.integers(0 if dtype in ("bool", "uint8") else -2, 4, shape)
        if dtype == "float64":
            values = self.pick([values / 10, abs(values) * self.rng.random(shape), values * 1.0])
        elif dtype in ("int8", "uint8") and self.rng.random() < 0.3:
            values = values * 40
        return pt.constant(np.asarray(values).astype(dtype))

    def like(self, shape, depth):
        """Another expression of a given shape."""
        if self.rng.random() < 0.4:
            return self.constant(shape)
        other = self.vector(self.array(self.rng.integers(depth + 1)))
        return other.var[self.rng.integers(other.shape[0], size=shape or None)]

    def index(self, shape, length):
        """Whole numbers below a length, that move with the sites."""
        leaf = self.vector(self.pick(self.leaves[:3]))
        return leaf.var[self.rng.integers(leaf.shape[0], size=shape or None)] % length

    def vector(self, a):
        return Array(a.var.ravel(), (int(np.prod(a.shape)),))

    def number(self, var):
        """PyTensor refuses to subtract or negate booleans."""
        return var.astype("int8") if var.dtype == "bool" else var

    def steady(self, var):
        """Before a jump: nothing may rest on a sum's last bit, which no two backends share."""
        return var if not var.dtype.startswith("float") else var * np.e + 1 / 7

    def by_arithmetic(self, a, depth):
        op = self.pick([pt.add, pt.mul, pt.mul, pt.sub, pt.maximum])
        other = self.like(a.shape, depth)
        operands = [self.number(a.var) if op is pt.sub else a.var, other]
        return Array(op(*operands[:: self.pick([1, -1])]), a.shape)

    def by_function(self, a, depth):
        real = a.var.astype("float64")
        if self.rng.random() < 0.3:
            return Array(
                self.pick([1 - self.number(a.var), -self.number(a.var), real / 3]), a.shape
            )
        return Array(self.pick([pt.tanh, pt.sin, abs, pt.sigmoid, pt.sqr])(real), a.shape)

    def by_boundary(self, a, depth):
        """A sum of terms that are not negative, and something that happens where it is zero."""
        weights = self.rng.uniform(0.1, 1, (2, *a.shape)) * self.pick([1, 1, 1e-9, 1e12])
        on = self.steady(a.var) > self.pick([0, 1])
        on = self.pick([on, 1 - on.astype("int64")])
        flat = weights.reshape(2, -1)
        total = self.pick([(flat * on.ravel()).sum(1), pt.dot(flat, on.ravel().astype("float64"))])
        scaled = total / weights.max()
        options = [pt.eq(total, 0), total > 0, pt.sqrt(scaled), pt.log(scaled), pt.sign(total)]
        return Array(self.pick(options), (2,))

    def by_comparison(self, a, depth):
        op = self.pick([pt.ge, pt.gt, pt.lt, pt.le, pt.eq, pt.neq])
        return Array(op(self.steady(a.var), self.constant(a.shape, "int64")), a.shape)

    def by_logic(self, a, depth):
        left, right = (self.steady(v) > 0.5 for v in (a.var, self.like(a.shape, depth)))
        return Array(self.pick([left & right, left | right, ~left, left ^ right]), a.shape)

    def by_switch(self, a, depth):
        test = self.steady(self.like(a.shape, depth)) > 0.5
        branches = [a.var, self.like(a.shape, depth)]
        return Array(pt.switch(test, *branches[:: self.pick([1, -1])]), a.shape)

    def by_cast(self, a, depth):
        dtype = self.pick(DTYPES)
        return Array(self.storable(a.var, dtype).astype(dtype), a.shape)

    def storable(self, var, dtype):
        """A real that is NaN or out of an integer type's range is undefined there."""
        if dtype == "uint8" and "int" in var.dtype:  # PyTensor 2 raises where it should wrap round.
            return var.astype("int64") % 256
        if not var.dtype.startswith("float") or dtype == "float64":
            return var
        return pt.switch(abs(var) < 40, abs(self.steady(var)) - 0.5, 1.0)

    def by_whole_numbers(self, a, depth):
        left = self.storable(a.var, "int64").astype("int64") % 5
        right = self.index(a.shape, 3)
        return Array(
            self.pick([left**right, left // (right + 1), left % (right + 1), left & right]), a.shape
        )

    def by_reduction(self, a, depth):
        axis = self.pick([None, *range(len(a.shape))])
        shape = () if axis is None else a.shape[:axis] + a.shape[axis + 1 :]
        op = self.pick([pt.sum, pt.sum, pt.sum, pt.max, pt.all, pt.any, pt.prod, pt.mean])
        var = self.steady(a.var) > 0.5 if op in (pt.all, pt.any) else a.var
        if op is pt.prod and not var.dtype.startswith("float"):
            var = var.astype("int64") % 3
        return Array(op(var.astype("float64") if op is pt.mean else var, axis=axis), shape)

    def by_row_function(self, a, depth):
        a = a if a.shape else self.vector(a)
        real = a.var.astype("float64")
        options = [pt.special.softmax(pt.tanh(real), axis=-1), pt.cumsum(real, axis=0)]
        return Array(self.pick(options if self.smooth else [*options, pt.sort(a.var)]), a.shape)

    def by_product(self, a, depth):
        a = a if len(a.shape) in (1, 2) else self.vector(a)
        rows = int(self.rng.integers(1, 4))
        matrix = self.like((rows, a.shape[0]), depth)
        if self.rng.random() < 0.3:
            matrix = matrix * (self.rng.random((rows, a.shape[0])) < 0.2)
        if self.rng.random() < 0.5:
            return Array(pt.dot(matrix, a.var), (rows, *a.shape[1:]))
        return Array(pt.dot(a.var.T, matrix.T), (*a.shape[1:], rows))

    def by_broadcast(self, a, depth):
        a = self.vector(a) if len(a.shape) > 1 else a
        shape = (2, *a.shape)
        if self.rng.random() < 0.5:
            return Array(pt.broadcast_to(a.var, shape), shape)
        return Array(a.var * self.like((2,) + (1,) * len(a.shape), depth), shape)

    def by_reshape(self, a, depth):
        size = int(np.prod(a.shape))
        if len(a.shape) > 1:
            return self.pick([Array(a.var.T, a.shape[::-1]), self.vector(a)])
        shape = (2, size // 2) if size % 2 == 0 else (size, 1)
        return Array(a.var.reshape(shape), shape)

    def by_fixed_index(self, a, depth):
        a = a if a.shape else self.vector(a)
        n, mask = a.shape[0], self.rng.random(a.shape) < 0.5
        mask.flat[0] = True
        key = self.pick(
            [slice(None, None, -1), slice(n // 2, None), -1, self.rng.integers(-n, n, 4), mask]
        )
        return Array(a.var[key], np.empty(a.shape)[key].shape)

    def by_moving_index(self, a, depth):
        a = a if a.shape else self.vector(a)
        shape = self.pick([(), (3,)])
        if len(a.shape) == 2 and self.rng.random() < 0.5:
            return Array(a.var[self.index(shape, a.shape[0]), self.index(shape, a.shape[1])], shape)
        back = self.pick([0, 0, 1])  # A negative index counts from the end.
        return Array(a.var[self.index(shape, a.shape[0]) - back], shape + a.shape[1:])

    def by_join(self, a, depth):
        a = self.vector(a)
        if self.rng.random() < 0.3:
            return Array(pt.roll(a.var, 1), a.shape)
        if self.rng.random() < 0.3:
            return Array(pt.stack([a.var, self.like(a.shape, depth)]), (2, *a.shape))
        parts = [a.var, self.like((2,), depth)][:: self.pick([1, -1])]
        return Array(pt.concatenate(parts), (a.shape[0] + 2,))

    def by_writing(self, a, depth):
        a, n = self.vector(a), int(self.rng.integers(2, 5))
        base, size = self.like((n,), depth), a.shape[0]
        values = self.storable(a.var, base.dtype)
        if self.rng.random() < 0.5:
            return Array(base[: min(n, size)].set(values[: min(n, size)]), (n,))
        if base.dtype != "float64":  # NumPy refuses to add a wider kind of number in place.
            values = values.astype(base.dtype)
        key = self.pick([self.rng.integers(n, size=size), self.index((size,), n)])
        return Array(base[key].inc(values), (n,))

    def by_moving_shape(self, a, depth):
        a, length = self.vector(a), self.index((), 3)
        kind = self.rng.integers(5)
        if kind == 0:
            padded = pt.concatenate([pt.zeros(length, dtype=a.var.dtype), a.var])
            return Array(padded[self.rng.integers(a.shape[0], size=3)], (3,))
        if kind == 1:
            return Array(pt.concatenate([a.var, a.var, a.var])[length:][: a.shape[0]], a.shape)
        if kind == 2:
            return Array(pt.roll(a.var, length), a.shape)
        part = a.var[:length] if kind == 3 else a.var[self.index(a.shape, 2) > 0]
        return Array(part.sum() + part.shape[0], ())

    def term(self, depth):
        a = self.array(depth)
        real, kind = a.var.astype("float64"), self.rng.integers(8)
        if kind == 0:
            return pt.switch(pt.all(self.steady(real) < 3), pt.sin(real).sum(), -np.inf)
        if kind == 1:
            return pm.logp(
                pm.Normal.dist(pt.clip(real, -50, 50), 2.0), self.rng.normal(size=a.shape)
            )
        if kind == 2:
            return pm.logp(pm.Normal.dist(real, 2.0), self.rng.normal(size=a.shape))
        if kind == 3:  # Tables of 1e-300, whose product underflows.
            return pt.log(pt.switch(self.steady(real) > 1, 1e-300, 2e-299 + 0 * real))
        return real * self.rng.normal(size=a.shape) if kind < 6 else pt.tanh(real.sum() / 3)


def random_graph(seed, sizes=(5, 3), smooth=False):
    """Return a model. With ``smooth``, every op has a gradient."""
    rng = np.random.default_rng(seed)
    with pm.Model() as model:
        leaves = [
            Array(pm.Bernoulli("x", rng.uniform(0.2, 0.8, sizes[0])), sizes[:1]),
            Array(pm.DiscreteUniform("z", 0, 2, shape=sizes[1]), sizes[1:]),
            Array(pm.DiscreteUniform("k", 0, 3), ()),
            Array(pm.Flat("b", shape=3), (3,)),
            Array(pm.Data("data", rng.normal(size=4)), (4,)),
        ]
        grammar = Grammar(rng, leaves + leaves[:2] + leaves[:1] * 3, smooth)
        for k in range(rng.integers(1, 3)):
            pm.Potential(f"term{k}", grammar.term(rng.integers(2, 6)))
    return model


def random_point(model, rng):
    shapes = {rv.name: rv.type.shape for rv in model.free_RVs}
    return {
        name: np.asarray(
            rng.choice(VALUES[name], shape) if name in VALUES else rng.normal(size=shape)
        )
        for name, shape in shapes.items()
    }


def run_batch(check, first, last):
    """Check some seeds, print those that fail, and count what the others return."""
    warnings.simplefilter("ignore")
    gc.set_threshold(100_000)  # PyTensor makes so many objects that collecting takes a fifth.
    counts = collections.Counter()
    for seed in range(first, last):
        try:
            counts.update(check(seed))
        except Exception as error:
            counts["failed"] += 1
            print(seed, type(error).__name__, " ".join(str(error).split())[:200], flush=True)
    print(last - first, "graphs:", dict(counts))
