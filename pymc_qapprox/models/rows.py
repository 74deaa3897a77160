"""Rewrites a graph that was written for its own rows so that it takes any rows.

The patient axis is followed back from an output to the variables that carry it. At each operation
the inputs that carry it are found by trial: rearrange the rows of some inputs, and see whether the
output's rows are rearranged alike. That needs no list of operations, and is not misled when a
placeholder has as many rows as the trial has arms.

What the axis does not pass through is left as it was, so `x.mean()` in `x - x.mean()` still reads
the model's own `x`.
"""

import itertools
from collections.abc import Collection
from dataclasses import dataclass
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.traversal import ancestors, toposort

from pymc_qapprox.arrays import Array
from pymc_qapprox.models.program import Example
from pymc_qapprox.models.surgery import (
    SHAPED,
    Variable,
    inlined,
    is_random,
    placeholder,
    rebuild,
    sources,
    with_inputs,
)
from pymc_qapprox.models.tensor_ops import kind_of, unbatched

N_ROWS = pt.lscalar("n_rows")
"""The number of rows at which a rewritten graph is evaluated."""

N_OWN_ROWS = pt.lscalar("n_own_rows")
"""The number of rows of the data that summaries such as `x.mean()` read."""


@dataclass(frozen=True, eq=False)
class Column:
    """An input of a rewritten graph, with the rows on its first axis."""

    variable: Variable
    source: Variable | None
    """The named root that it stands for, or None for an array that is written into the graph."""
    own: Array
    """Its values in the model's own rows."""
    mixes: tuple[Variable, ...] = ()
    """The named roots that it is computed from across rows, if it is."""
    axis: int = 0
    """The axis of `source` that holds the rows."""


class RowLifter:
    """Rewrites graphs over one set of `count` rows.

    `named` are the roots that have names, `varying` those among them that are not data, and `real`
    those that must take fractions although their placeholders are integers. A root in `gathered`
    keeps its shape even if it has an entry per row.
    """

    def __init__(
        self,
        example: Example,
        count: int,
        named: Collection[Variable],
        varying: Collection[Variable],
        real: Collection[Variable] = (),
        gathered: Collection[Variable] = (),
    ) -> None:
        self.example, self.count = example, count
        self.named, self.varying, self.real, self.gathered = named, varying, real, gathered
        self.columns: list[Column] = []
        self.gathered_directly: dict[Variable, None] = {}
        """The roots in `gathered` that turned out to have an entry per row."""
        self._lifted: dict[tuple[Variable, int], Variable] = {}
        self._trial_rows = (np.arange(11 if count == 7 else 7) * (count // 7 * 2 + 1) + 1) % count

    def __call__(self, output: Variable) -> Variable:
        """Return `output`, whose first axis is the rows, as a function of `columns`."""
        (output,) = inlined([output]) if output.owner else [output]
        return self.without_shapes(self._lift(output, 0))

    def lifted(self, variable: Variable) -> Variable | None:
        """Return the rewritten form of a variable that the rows were followed through."""
        return self._lifted.get((variable, 0))

    def without_shapes(self, output: Variable) -> Variable:
        """Replace the shapes of the model's own arrays, so that none is computed just for that."""
        lifted_axis = dict(list(self._lifted))
        moving = {column.variable for column in self.columns} | {N_ROWS}
        swaps = {}
        for node in toposort([output]):
            kind = kind_of(node.op)
            if kind not in ("Shape", "Shape_i"):
                continue
            (array,) = node.inputs
            read = set(ancestors([array]))
            if read & moving:
                continue
            lengths = [pt.constant(np.int64(n)) for n in self.example.shape(array)]
            if array in lifted_axis:
                lengths[lifted_axis[array]] = N_OWN_ROWS
            elif read & lifted_axis.keys() and not any(map(is_random, read)):
                continue
            whole = pt.stack(lengths) if lengths else pt.constant(np.zeros(0, dtype=np.int64))
            swaps[node.outputs[0]] = whole if kind == "Shape" else lengths[node.op.i]
        return rebuild([output], swaps)[0]

    def _lift(self, variable: Variable, axis: int) -> Variable:
        if (variable, axis) not in self._lifted:
            self._lifted[variable, axis] = self._rewrite(variable, axis)
        return self._lifted[variable, axis]

    def _rewrite(self, variable: Variable, axis: int) -> Variable:
        node = variable.owner
        if variable in self.gathered:
            if self.count == 1:
                return variable
            self.gathered_directly[variable] = None
            return self._gather(variable, axis, (variable,))
        if variable in self.named:
            return self._column(variable, axis, source=variable)
        reads = tuple(root for root in sources([variable]) if root in self.named)
        if not reads:
            return self._column(variable, axis)
        if kind_of(node.op) == "CheckAndRaise":
            checked = self._lift(node.inputs[0], axis)
            swaps = {old: new for (old, _), new in self._lifted.items()}
            return node.op(checked, *rebuild(node.inputs[1:], swaps))
        roles = self._roles(variable, axis)
        if roles is not None:
            inputs = [self._input(x, role) for x, role in zip(node.inputs, roles, strict=True)]
            return with_inputs(node, inputs, resized=True).outputs[variable.index]
        if self.count == 1 and variable.type.broadcastable[axis]:
            return variable
        if any(root in self.varying for root in reads):
            return self._gather(variable, axis, reads)
        return self._column(variable, axis, mixes=reads)

    def _column(
        self,
        variable: Variable,
        axis: int,
        source: Variable | None = None,
        mixes: tuple[Variable, ...] = (),
    ) -> Variable:
        own = np.moveaxis(self.example(variable)[..., 0, 0], axis, 0)
        if source is None and not mixes and np.all(own == own[:1]):
            column = pt.alloc(own[0].astype(variable.dtype), N_ROWS, *own.shape[1:])
        else:
            dtype = "float64" if variable in self.real else variable.dtype
            static = np.delete(np.array(variable.type.shape, dtype=object), axis)
            column = placeholder(variable.name, dtype, (None, *static))
            self.columns.append(Column(column, source, own, mixes, axis))
        return pt.moveaxis(column, 0, axis) if axis else column

    def _gather(self, variable: Variable, axis: int, reads: tuple[Variable, ...]) -> Variable:
        """Compute `variable` on the model's own rows, and pick each patient's row from it."""
        index = placeholder("row", "int64", (None,))
        self.columns.append(Column(index, None, np.arange(self.count), reads))
        return variable[(slice(None),) * axis + (index,)]

    def _input(self, variable: Variable, role: tuple[str, int] | None) -> Variable:
        if role is None:
            return variable
        kind, axis = role
        if kind == "rows":
            return self._lift(variable, axis)
        if kind == "range":
            pattern = [0 if j == axis else "x" for j in range(variable.ndim)]
            return pt.arange(N_ROWS).dimshuffle(pattern)
        if variable.ndim == 0:
            return N_ROWS
        lengths = [pt.constant(n) for n in self.example(variable).ravel()]
        return pt.stack([N_ROWS if j == axis else n for j, n in enumerate(lengths)])

    def _roles(self, output: Variable, axis: int) -> tuple[Any, ...] | None:
        """Say how each input of the output's node carries the rows, or None if they mix there."""
        node, kind = output.owner, kind_of(output.owner.op)
        if kind == "Elemwise":
            return tuple(
                ("rows", axis) if self.example.shape(x)[axis] == self.count else None
                for x in node.inputs
            )
        if is_random(output):
            return None
        options = [[None, *self._options(x, kind, j)] for j, x in enumerate(node.inputs)]
        if np.prod([float(len(choices)) for choices in options]) > 256:
            trials = [tuple(("rows", axis) if ("rows", axis) in c else None for c in options)]
        else:
            trials = sorted(itertools.product(*options), key=_cost)
            if self.count == 1 and "Subtensor" not in kind:
                trials.reverse()  # one row broadcasts, so leaving an input out would pass too
        expected = np.take(self.example(output), self._trial_rows, axis=axis)
        for roles in trials:
            inputs = [self._trial_value(x, r) for x, r in zip(node.inputs, roles, strict=True)]
            if roles[0] is None and _cost(roles)[0]:
                continue  # a walk along the rows of an array that has none
            if kind == "SpecifyShape" and (roles[0] is None or not _agrees(*inputs)):
                continue
            try:
                result = self.example.apply(node, inputs)[output.index]
            except (ValueError, IndexError, AssertionError):
                continue
            if result.shape == expected.shape and np.allclose(result, expected, equal_nan=True):
                return roles
        return None

    def _options(self, variable: Variable, kind: str, position: int) -> list[tuple[str, int]]:
        value = self.example(variable)
        if not isinstance(value, np.ndarray):
            return []
        if kind in SHAPED and (position > 0 or kind == "AllocEmpty"):
            return [("count", int(j)) for j in np.flatnonzero(value.ravel() == self.count)]
        axes = [j for j, length in enumerate(value.shape[:-2]) if length == self.count]
        counts_up = (
            "Subtensor" in kind
            and position > 0
            and np.array_equal(value.ravel(), np.arange(self.count))
            and not any(root in self.named for root in sources([variable]))
        )
        return [("range", j) for j in axes if counts_up] + [("rows", j) for j in axes]

    def _trial_value(self, variable: Variable, role: tuple[str, int] | None) -> Any:
        value = self.example(variable)
        if role is None:
            return value
        kind, axis = role
        if kind == "rows":
            return np.take(value, self._trial_rows, axis=axis)
        if kind == "range":
            shape = [-1 if j == axis else 1 for j in range(variable.ndim)]
            return unbatched(np.arange(len(self._trial_rows)).reshape(shape))
        lengths = value.copy()
        lengths.reshape(-1)[axis] = len(self._trial_rows)
        return lengths


def _cost(roles: tuple[Any, ...]) -> tuple[int, int]:
    """Prefer `x[arange(n), k]` read as a walk along the rows, then the fewest inputs."""
    kinds = [role[0] for role in roles if role]
    return -kinds.count("range"), len(kinds)


def _agrees(array: Array, *lengths: Array | None) -> bool:
    return all(n is None or n.item() == size for n, size in zip(lengths, array.shape, strict=False))
