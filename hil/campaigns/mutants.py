"""Small deliberate mistakes in a module, and a way to put one into the running process."""

import ast
import copy
import importlib
import inspect
import sys
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

_OPPOSITES: list[tuple[type, type]] = [
    *((ast.Lt, ast.LtE), (ast.Gt, ast.GtE), (ast.Eq, ast.NotEq), (ast.Is, ast.IsNot), (ast.In, ast.NotIn)),
    *((ast.Add, ast.Sub), (ast.Mult, ast.FloorDiv), (ast.And, ast.Or)),
]
_SWAPS = {**dict(_OPPOSITES), **{right: left for left, right in _OPPOSITES}, ast.Div: ast.Mult}
_NAMES = {"min": "max", "max": "min", "any": "all", "all": "any"}
_DELETABLE = (ast.Expr, ast.Assign, ast.AugAssign, ast.Raise, ast.Return, ast.Delete)
_CONTEXT_LENGTH = 70


@dataclass(frozen=True)
class Unit:
    """A function, a method, or a module's table or limit."""

    path: Path
    name: str
    tree: ast.stmt

    @property
    def module(self) -> str:
        return ".".join(self.path.with_suffix("").parts)

    def __str__(self) -> str:
        return f"{self.path.stem}.{self.name}"

    def install(self) -> None:
        """Whoever holds the function already gets the new code too."""
        module = importlib.import_module(self.module)
        if not isinstance(self.tree, ast.FunctionDef | ast.AsyncFunctionDef):
            old, new = getattr(module, self.name), self._execute(self.tree)[self.name]
            for name, other in sys.modules.items():
                if name.startswith(self.module.partition(".")[0]) and vars(other).get(self.name) is old:
                    setattr(other, self.name, new)
            return
        owner, _, name = self.name.rpartition(".")
        live = vars(getattr(module, owner) if owner else module)[name]
        live = inspect.unwrap(getattr(live, "fget", live))
        function = copy.deepcopy(self.tree)
        function.decorator_list = []
        if live.__code__.co_freevars:
            # It uses super(), and has to keep that cell even if the change removes the use.
            function.body.append(ast.Expr(ast.Name("__class__", ast.Load())))
        holder: Any = ast.parse("class Holder: ...").body[0]
        holder.body = [function]
        fresh = inspect.unwrap(vars(self._execute(holder)["Holder"])[name])
        for part in ("__code__", "__defaults__", "__kwdefaults__"):
            setattr(live, part, getattr(fresh, part))

    def _execute(self, statement: ast.stmt) -> dict[str, Any]:
        names = dict(vars(sys.modules[self.module]))
        code = ast.fix_missing_locations(ast.Module([statement], []))
        exec(compile(code, self.path.absolute(), "exec"), names)
        return names


@dataclass(frozen=True)
class Mutant:
    unit: Unit
    # Names the change by its code, so that it stays the same when lines move.
    change: str
    lines: range


def units(path: Path) -> Iterator[Unit]:
    for node in ast.parse(path.read_text()).body:
        members = node.body if isinstance(node, ast.ClassDef) else [node]
        prefix = f"{node.name}." if isinstance(node, ast.ClassDef) else ""
        for member in members:
            if isinstance(member, ast.FunctionDef | ast.AsyncFunctionDef):
                yield Unit(path, prefix + member.name, member)
        match node:
            case ast.Assign([ast.Name(name)], value) | ast.AnnAssign(ast.Name(name), _, ast.expr() as value):
                if _is_table_or_limit(value):
                    yield Unit(path, name, node)


def mutants(unit: Unit) -> Iterator[Mutant]:
    seen: Counter[str] = Counter()
    for node, parent, statement in _sites(unit.tree, unit.tree):
        for replacement in _replacements(node, parent):
            before, after = _head(node), _head(replacement)
            if isinstance(node, ast.Constant | ast.Name) and len(_head(parent)) <= _CONTEXT_LENGTH:
                before, after = _head(parent), _head(_replaced(parent, node, replacement))
            change = f"{before} -> {after}"
            seen[change] += 1
            yield Mutant(
                Unit(unit.path, unit.name, _replaced(unit.tree, node, replacement)),
                change if seen[change] == 1 else f"{change} [{seen[change]}]",
                range(statement.lineno, (statement.end_lineno or 0) + 1),
            )


def _is_table_or_limit(value: ast.expr) -> bool:
    numbers = (node for node in ast.walk(value) if isinstance(node, ast.Constant))
    return isinstance(value, ast.Dict) or any(type(node.value) in (int, float) for node in numbers)


def _sites(parent: ast.AST, statement: ast.stmt) -> Iterator[tuple[ast.AST, ast.AST, ast.stmt]]:
    """Each node with its parent and its statement. Leaves out types, docstrings and the wording of logs."""
    for field, value in ast.iter_fields(parent):
        for node in value if isinstance(value, list) else [value]:
            if not isinstance(node, ast.AST) or field in ("annotation", "returns", "decorator_list"):
                continue
            if isinstance(node, ast.Expr) and isinstance(node.value, ast.Constant):
                continue
            within = node if isinstance(node, ast.stmt) else statement
            yield node, parent, within
            if not (isinstance(node, ast.Expr) and ast.unparse(node).startswith("log.")):
                yield from _sites(node, within)


def _replacements(node: ast.AST, parent: ast.AST) -> Iterator[ast.AST]:
    if node is getattr(parent, "test", None) and not isinstance(node, ast.Constant):
        yield from (ast.Constant(True), ast.Constant(False))
    match node:
        case ast.Compare(ops=[operator]) if type(operator) in _SWAPS:
            yield ast.Compare(node.left, [_SWAPS[type(operator)]()], node.comparators)
        case ast.BinOp() | ast.AugAssign() | ast.BoolOp() if type(node.op) in _SWAPS:
            swapped = copy.copy(node)
            swapped.op = _SWAPS[type(node.op)]()
            yield swapped
        case ast.UnaryOp(op=ast.Not()):
            yield node.operand
        case ast.Constant(value=bool(value)):
            yield ast.Constant(not value)
        case ast.Constant(value=int(value) | float(value)):
            yield ast.Constant(value + 1)
        case ast.Constant(value=str(value)) if not isinstance(parent, ast.JoinedStr):
            yield ast.Constant(f"?{value}")
        case ast.Name() if node.id in _NAMES:
            yield ast.Name(_NAMES[node.id], ast.Load())
    if isinstance(node, ast.BoolOp):
        for dropped in node.values:
            rest = [operand for operand in node.values if operand is not dropped]
            yield ast.BoolOp(node.op, rest) if len(rest) > 1 else rest[0]
    is_implied = _head(node) == "return None" and isinstance(parent, ast.FunctionDef)
    if isinstance(node, _DELETABLE) and not is_implied:
        yield ast.Pass()


def _replaced(tree: Any, node: ast.AST, replacement: ast.AST) -> Any:
    return copy.deepcopy(tree, {id(node): ast.copy_location(replacement, node)})


def _head(node: ast.AST) -> str:
    return ast.unparse(node).strip().partition("\n")[0]
