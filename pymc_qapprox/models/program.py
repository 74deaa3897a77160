"""Evaluates a PyTensor graph with NumPy, for a whole batch of inputs, without compiling it.

Compiling a gradient and a Hessian takes longer than most simulations, and PyTensor's own Python
linker is neither batched nor safe to share between threads. A `Program` is both, and ready at once.
"""

import inspect
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from pymc.distributions.distribution import support_point
from pytensor.graph.basic import Constant
from pytensor.graph.traversal import ancestors, toposort
from pytensor.tensor import constant

from pymc_qapprox.arrays import Array
from pymc_qapprox.errors import UnsupportedModelError
from pymc_qapprox.models.scalar_ops import ABSORBING_ZERO
from pymc_qapprox.models.surgery import Variable, inlined, inner_graph, is_random
from pymc_qapprox.models.tensor_ops import function_of, kind_of, unbatched

Values = Mapping[Variable, Array]
"""Values of root variables. Each ends in two batch axes: see `tensor_ops`."""


class Program:
    """A graph as a list of NumPy calls, with constants folded and repeated work merged."""

    def __init__(self, outputs: Sequence[Variable]) -> None:
        self._constants: list[Any] = []
        self.roots: dict[Variable, int] = {}
        self._steps: list[tuple[Any, Any, list[int], list[int]]] = []
        self._slots: dict[Any, int] = {}
        self._known: set[int] = set()
        outputs = inlined(outputs)
        seen: dict[Any, list[int]] = {}
        for node in toposort(outputs):
            if any(map(is_random, node.outputs)):
                raise UnsupportedModelError(
                    f"An unnamed {node.op} distribution is used as a value. Give it a name, as in "
                    'pm.Normal("name", ...), so that it is a variable of the model.'
                )
            inputs = [self._slot(variable) for variable in node.inputs]
            key = (node.op, *inputs)
            if key not in seen:
                seen[key] = self._add(node, inputs)
            self._slots.update(zip(node.outputs, seen[key], strict=True))
        self._outputs = [self._slot(output) for output in outputs]
        last_use = {slot: j for j, step in enumerate(self._steps) for slot in step[2]}
        self._spent: list[list[int]] = [[] for _ in self._steps]
        for slot, j in last_use.items():
            if slot not in self._outputs:
                self._spent[j].append(slot)

    def _new_slot(self, value: Any = None, known: bool = False) -> int:
        self._constants.append(value)
        if known:
            self._known.add(len(self._constants) - 1)
        return len(self._constants) - 1

    def _slot(self, variable: Variable) -> int:
        key = variable
        if isinstance(variable, Constant) and np.size(variable.data) == 1:
            key = (np.shape(variable.data), repr(np.asarray(variable.data).item()))
        if key not in self._slots:
            if isinstance(variable, Constant):
                self._slots[key] = self._new_slot(unbatched(variable.data), known=True)
            else:
                self._slots[key] = self.roots[variable] = self._new_slot()
        return self._slots[key]

    def _add(self, node: Any, inputs: list[int]) -> list[int]:
        function = function_of(node)
        if kind_of(node.op) != "CheckAndRaise" and self._known.issuperset(inputs):
            with np.errstate(all="ignore"):
                result = function(*(self._constants[slot] for slot in inputs))
            results = result if len(node.outputs) > 1 else [result]
            return [self._new_slot(value, known=True) for value in results]
        outputs = [self._new_slot() for _ in node.outputs]
        self._steps.append((node.op, function, inputs, outputs))
        return outputs

    def __call__(self, values: Values, *, absorbing_zero: bool = False) -> list[Array]:
        """Return the outputs. They may be views of the inputs, so do not write to them."""
        return self._run(values, absorbing_zero, [])

    def failed_checks(self, values: Values) -> list[str]:
        """Return the conditions on a distribution's parameters that these values break."""
        failed: list[str] = []
        self._run(values, False, failed, report=True)
        return list(dict.fromkeys(failed))

    def _run(
        self, values: Values, absorbing_zero: bool, failed: list[str], report: bool = False
    ) -> list[Array]:
        slots = self._constants.copy()
        for variable, slot in self.roots.items():
            slots[slot] = values[variable]
        with np.errstate(all="ignore"):
            for (op, function, inputs, outputs), spent in zip(
                self._steps, self._spent, strict=True
            ):
                arguments = [slots[slot] for slot in inputs]
                if absorbing_zero:
                    name = type(getattr(op, "scalar_op", None)).__name__
                    function = ABSORBING_ZERO.get(name, function) if len(inputs) > 1 else function
                if report and kind_of(op) == "CheckAndRaise":
                    failed += [op.msg for condition in arguments[1:] if not condition.all()]
                if len(outputs) == 1:
                    slots[outputs[0]] = function(*arguments)
                else:
                    for slot, value in zip(outputs, function(*arguments), strict=True):
                        slots[slot] = value
                for slot in spent:
                    slots[slot] = None
        return [slots[slot] for slot in self._outputs]


class Example:
    """The value of any variable at one example point. A distribution stands at a typical value."""

    def __init__(self, values: Values) -> None:
        self.values: dict[Variable, Any] = dict(values)

    def __call__(self, variable: Variable) -> Any:
        """Return the value, with its two batch axes."""
        waiting = [variable]
        while waiting:
            current = waiting[-1]
            node = current.owner
            if current in self.values:
                waiting.pop()
            elif node is None:
                self.values[current] = unbatched(getattr(current, "data", None))
            elif any(map(is_random, node.outputs)):
                self._typical(node)
            elif missing := [x for x in node.inputs if x not in self.values]:
                waiting += missing
            else:
                self.values.update(zip(node.outputs, self.apply(node), strict=True))
        return self.values[variable]

    def shape(self, variable: Variable) -> tuple[int, ...]:
        """Return the variable's own shape."""
        return self(variable).shape[:-2]

    def apply(self, node: Any, inputs: Sequence[Any] | None = None) -> list[Any]:
        """Return a node's outputs for the given input values, or for those of the example."""
        if inputs is None:
            inputs = [self.values[variable] for variable in node.inputs]
        with np.errstate(all="ignore"):
            result = function_of(node)(*inputs)
        return list(result) if len(node.outputs) > 1 else [result]

    def _typical(self, node: Any) -> None:
        self.values.update(dict.fromkeys(node.outputs))
        composite = hasattr(node.op, "inner_outputs")
        for position, output in enumerate(node.outputs):
            if not is_random(output):
                continue
            try:
                (typical,) = inlined([support_point(output)])
            except NotImplementedError:
                typical = inlined(inner_graph(node))[position] if composite else constant(0)
            zeros = np.zeros((1, 1), dtype=np.int64)
            if not composite or output in set(ancestors([typical])):
                zeros = unbatched(np.zeros(self._inferred_shape(node, position), output.dtype))
            self.values[output] = zeros
            self.values[output] = self(typical) + zeros

    def _inferred_shape(self, node: Any, position: int) -> list[int]:
        shapes = [
            tuple(constant(np.int64(n)) for n in self.shape(x)) if hasattr(x, "ndim") else None
            for x in node.inputs
        ]
        # `infer_shape` lost its first argument in PyTensor 3.
        takes_graph = "fgraph" in inspect.signature(node.op.infer_shape).parameters
        lengths = node.op.infer_shape(*[None] * takes_graph, node, shapes)[position]
        return [int(self(length).item()) for length in lengths]
