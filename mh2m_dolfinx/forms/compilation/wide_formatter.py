"""Writing FFCx's syntax tree as C in which each number of a cell is a register of cells."""

import numpy as np
from ffcx.codegeneration import lnodes
from ffcx.codegeneration.C.formatter import Formatter, math_table

_IN_GLIBC = ("sin", "cos", "exp", "log", "pow")
_COMPARISONS = (lnodes.EQ, lnodes.NE, lnodes.LT, lnodes.GT, lnodes.LE, lnodes.GE)


class WideFormatter(Formatter):
    """Variables get the types ``wide`` and ``mask`` of ``lanes.h``. Tables stay scalar.

    Raises:
        NotImplementedError: The kernel has something without a wide form.
    """

    def __init__(self) -> None:
        super().__init__(np.float64)

    def __call__(self, node: lnodes.LNode) -> str:  # type: ignore[override]
        match node:
            case lnodes.VariableDecl() if node.symbol.dtype == lnodes.DataType.BOOL:
                return f"mask {self(node.symbol)} = {self(node.value)};\n"
            case lnodes.VariableDecl():
                return f"wide {self(node.symbol)} = {self._wide(node.value)};\n"
            case lnodes.ArrayDecl() if not node.const:
                return self._work_array(node)
            case lnodes.Assign():
                return f"{self(node.lhs)} = {self._wide(node.rhs)};\n"
            case _ if isinstance(node, _COMPARISONS):
                return f"((mask)({self._wide(node.lhs)} {node.op} {self._wide(node.rhs)}))"
            case lnodes.And() | lnodes.Or():
                return f"(({self(node.lhs)}) {node.op[0]} ({self(node.rhs)}))"
            case lnodes.Not():
                return f"(~({self(node.arg)}))"
            case lnodes.Conditional():
                branches = f"{self._wide(node.true)}, {self._wide(node.false)}"
                return f"choose({self(node.condition)}, {branches})"
            case lnodes.MathFunction():
                return self._function(node)
        return super().__call__(node)

    def _wide(self, node: lnodes.LExpr) -> str:
        return f"WIDE({self(node)})"

    def _work_array(self, node: lnodes.ArrayDecl) -> str:
        if node.values is not None and np.any(node.values):
            raise NotImplementedError("A work array starts with values.")
        sizes = "".join(f"[{size}]" for size in node.sizes)
        return f"wide {self(node.symbol)}{sizes} = {{0}};\n"

    def _function(self, node: lnodes.MathFunction) -> str:
        name = math_table["float64"].get(node.function, node.function)
        # The compiler turns a power such as 2 or -1 into arithmetic, but only lane by lane.
        is_simple = name == "pow" and getattr(node.args[1], "value", None) in (-1, 1, 2)
        macro = "VECTOR" if name in _IN_GLIBC and not is_simple else "EACH"
        arguments = ", ".join(map(self._wide, node.args))
        return f"{macro}_{len(node.args)}({name}, {arguments})"
