"""A graph as data: kernels that are compiled once evaluate any model, and its derivatives.

Shapes and data are fixed during a run, so each array of a graph can be an array of ``cells``.

1. ``translation`` walks the graph, by the rules that ``array_rules``, ``matrix_rules`` and
   ``loop_rules`` register. Indexing, reshaping and broadcasting happen here, once. Arithmetic goes
   on a ``tape``, unless ``identities`` or ``stable_forms`` has a better way for an element.
2. ``derivatives`` records the reverse pass, or slopes, on the same tape.
3. ``assembly`` cuts what the outputs need into tiles, and ``memory`` orders and places them.
4. ``interpreter`` runs the result. It calls ``routines``, SciPy and other native code by address.
"""

from pymc_stein.graph.program.fallback import NoDerivative
from pymc_stein.graph.program.operations import NotCovered, Routine
from pymc_stein.graph.program.program import Function, Program
from pymc_stein.graph.program.translation import Translation, translates

__all__ = [
    "Function",
    "NoDerivative",
    "NotCovered",
    "Program",
    "Routine",
    "Translation",
    "translates",
]
