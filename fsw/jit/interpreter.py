"""Kernels as plain Python, for a debugger, for coverage, and to check their indices.

A function keeps its source file and its line numbers, and gains two kinds of guard. A computed
index must not be negative, where Python would count from the end. And arithmetic gives inf or NaN,
as compiled code does, where Python would raise an exception.
"""

import ast
import math
import operator
import tokenize
from collections.abc import Callable
from functools import cache, update_wrapper
from types import CodeType, FunctionType
from typing import Any, Final

import numpy as np


def checked(function: Callable[..., Any]) -> Callable[..., Any]:
    """The same function with its guards."""
    old = function.__code__
    code = _guarded_code(old.co_filename)[old.co_name, old.co_firstlineno]
    function.__globals__.update(_GUARDS)
    new = FunctionType(code, function.__globals__, closure=function.__closure__)
    new.__defaults__ = function.__defaults__
    return update_wrapper(new, function)


def entry(function: Callable[..., Any]) -> Callable[..., Any]:
    """The same for a kernel, whose results are Python's own numbers."""
    guarded = checked(function)

    def call(*arguments: Any) -> Any:
        with np.errstate(all="ignore"):
            return _plain(guarded(*arguments))

    return call


def _plain(value: Any) -> Any:
    if isinstance(value, tuple):
        return tuple(map(_plain, value))
    return value.item() if isinstance(value, np.generic) else value


def _index(index: Any) -> Any:
    """numpy and Python check the upper end themselves."""
    for part in index if isinstance(index, tuple) else (index,):
        if not isinstance(part, slice) and part < 0:
            raise IndexError(f"index {part} is negative")
    return index


def _never_raising(function: Callable[..., Any], instead: np.ufunc) -> Callable[..., Any]:
    def call(*numbers: Any) -> Any:
        try:
            return function(*numbers)
        except (ArithmeticError, ValueError):
            with np.errstate(all="ignore"):
                return float(instead(*map(float, numbers)))

    return call


def _power(base: Any, exponent: Any) -> Any:
    """Python's own gives a complex root of a negative number."""
    return math.pow(base, exponent) if isinstance(exponent, float) else base**exponent


_OPERATORS: Final[dict[type, str]] = {ast.Div: "divide", ast.Pow: "power"}
_MATHS: Final = {
    **{name: name for name in ("sqrt", "exp", "expm1", "log", "log1p", "log2", "log10")},
    **{name: name for name in ("sin", "cos", "tan", "sinh", "cosh")},
    **{"asin": "arcsin", "acos": "arccos", "pow": "power"},
}
_GUARDS: Final = {
    "_guarded_index": _index,
    "_guarded_divide": _never_raising(operator.truediv, np.divide),
    "_guarded_power": _never_raising(_power, np.power),
    **{
        f"_guarded_{name}": _never_raising(getattr(math, name), getattr(np, ufunc))
        for name, ufunc in _MATHS.items()
    },
}


class _AddGuards(ast.NodeTransformer):
    def visit_Subscript(self, node: ast.Subscript) -> ast.AST:
        self.generic_visit(node)
        parts = node.slice.elts if isinstance(node.slice, ast.Tuple) else [node.slice]
        if not all(map(_is_literal, parts)):
            node.slice = _guard("index", node.slice, node.slice)
        return node

    def visit_BinOp(self, node: ast.BinOp) -> ast.AST:
        self.generic_visit(node)
        name = _OPERATORS.get(type(node.op))
        return _guard(name, node, node.left, node.right) if name else node

    def visit_AugAssign(self, node: ast.AugAssign) -> ast.AST:
        self.generic_visit(node)
        if not (name := _OPERATORS.get(type(node.op))):
            return node
        old = type(node.target)(**{**dict(ast.iter_fields(node.target)), "ctx": ast.Load()})
        value = _guard(name, node, old, node.value)
        return ast.copy_location(ast.Assign([node.target], value), node)

    def visit_Call(self, node: ast.Call) -> ast.AST:
        self.generic_visit(node)
        match node.func:
            case ast.Attribute(ast.Name("math"), name) if name in _MATHS:
                return _guard(name, node, *node.args)
        return node


def _is_literal(index: ast.expr) -> bool:
    """A literal −1 is meant to count from the end, as it does in compiled code."""
    return isinstance(index.operand if isinstance(index, ast.UnaryOp) else index, ast.Constant)


def _guard(name: str, place: ast.AST, *arguments: ast.expr) -> ast.expr:
    call = ast.Call(ast.Name(f"_guarded_{name}", ast.Load()), list(arguments), [])
    return ast.copy_location(call, place)


@cache
def _guarded_code(path: str) -> dict[tuple[str, int], CodeType]:
    """Each function of a file, by its name and its first line."""
    with tokenize.open(path) as file:
        tree = ast.fix_missing_locations(_AddGuards().visit(ast.parse(file.read())))
    codes = [compile(tree, path, "exec")]
    for code in codes:  # it grows meanwhile
        codes += [inner for inner in code.co_consts if isinstance(inner, CodeType)]
    return {(code.co_name, code.co_firstlineno): code for code in codes}
