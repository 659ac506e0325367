"""Read calls as JSON and print those that the installed CuPy would not accept. It runs in a process of its own."""

import ast
import inspect
import json
import pkgutil
import sys
from pathlib import Path

import cupy
import cupyx


def from_text(parameters):
    """Build a signature from a parsed parameter list, without its annotations and default values."""
    for node in ast.walk(parameters):
        if isinstance(node, ast.arg):
            node.annotation = None
    parameters.defaults = [ast.Constant(None) for _ in parameters.defaults]
    parameters.kw_defaults = [each and ast.Constant(None) for each in parameters.kw_defaults]
    return inspect.signature(eval(f"lambda {ast.unparse(parameters)}: None"))


def from_source(name):
    """Find a function of a subpackage that cannot be imported without CUDA's libraries."""
    parts = name.split(".")
    for path in sorted(Path(cupyx.__file__).parent.joinpath(*parts[1:3]).glob("*.py")):
        for node in ast.walk(ast.parse(path.read_text("utf-8"))):
            if isinstance(node, ast.FunctionDef) and node.name == parts[-1]:
                return from_text(node.args)
            if isinstance(node, ast.ClassDef) and node.name == parts[-1]:
                return inspect.signature(lambda matrix: None)  # Each sparse class is made from one matrix.
    raise AttributeError(name)


def signature(name):
    try:
        function = pkgutil.resolve_name(name)
    except (ImportError, AttributeError):
        if not name.startswith("cupyx.scipy."):
            raise
        return from_source(name)
    if isinstance(function, cupy.ufunc):
        return inspect.signature(eval(f"lambda {', '.join('xyz'[: function.nin])}, /, out=None, *, dtype=None: None"))
    try:
        return inspect.signature(function)
    except ValueError:  # Compiled code gives its signature in the first line of its docstring.
        text = function.__doc__.splitlines()[0].partition("(")[2].rpartition(")")[0]
        words = [each.partition("=") for each in text.split(",") if each.strip()]
        plain = ", ".join(left.partition(":")[0].split()[-1] + "=None" * bool(equals) for left, equals, _ in words)
        return from_text(ast.parse(f"def f({plain}): pass").body[0].args)


def accepted(name, n_positional, keywords):
    is_method = name.startswith(("cupy.ndarray.", "cupy.RawModule.", "cupy.cuda.MemoryPool."))
    try:
        signature(name).bind(*[None] * (n_positional + is_method), **dict.fromkeys(keywords))
    except (AttributeError, ImportError, TypeError):
        return False
    return True


if __name__ == "__main__":
    print(json.dumps([call for call in json.load(sys.stdin) if not accepted(*call)]))
