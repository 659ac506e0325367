"""Write docs/api.md from the docstrings: ``python docs/generate_api.py``."""

import inspect
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import fasjem_bio as fb


def public_objects() -> Iterator[tuple[str, Any]]:
    """Yield each public function, class and method with its name as users write it."""
    for prefix, module in (
        ("fb", fb),
        *((f"fb.{name}", getattr(fb, name)) for name in ("get", "db", "pl", "datasets")),
    ):
        for name in sorted(module.__all__, key=lambda name: (name != "infer", name != "Networks", name.lower())):
            item = getattr(module, name)
            if callable(item):
                yield f"{prefix}.{name}", item
            ancestry = [each for each in getattr(item, "__mro__", [])[::-1] if each.__module__.startswith("fasjem_bio")]
            for method, function in (entry for each in ancestry for entry in vars(each).items()):
                if inspect.isfunction(function) and not method.startswith("_"):
                    yield f"{name}.{method}", function


def signature(item: Any) -> str:
    """Give the parameters without annotations; nothing for classes that users only receive."""
    if inspect.isclass(item) and item is not fb.FASJEM:
        return ""
    parameters = [each.replace(annotation=each.empty) for each in inspect.signature(item).parameters.values()]
    return str(inspect.Signature([each for each in parameters if each.name != "self"]))


def as_markdown(docstring: str) -> str:
    """Turn the sections of a NumPy docstring into lists and code."""
    text = re.sub(r":\w+:`(?:fasjem_bio\.)?([^`]+)`", r"`\1`", docstring).replace("``", "`")
    summary, *sections = re.split(r"\n\n(\w+)\n-+\n", text)
    parts = [summary]
    for title, body in zip(sections[::2], sections[1::2], strict=True):
        if title == "Examples":
            parts.append(f"```pycon\n{body.replace('  # doctest: +SKIP', '')}\n```")
            continue
        entries = re.findall(r"^(\S.*)((?:\n    .*)*)", body, re.MULTILINE)
        lines = [f"- `{name}`" + (f": {' '.join(about.split())}" if about else "") for name, about in entries]
        parts.append(f"**{title}**\n\n" + "\n".join(lines))
    return "\n\n".join(parts)


def page() -> str:
    """Give the whole reference."""
    parts = ["# API reference", "Generated from the docstrings by `python docs/generate_api.py`."]
    for name, item in public_objects():
        parts.append(f"{'##' if name.startswith('fb.') else '###'} {name}")
        parts += [f"`{name}{signature(item)}`"] if signature(item) else []
        parts.append(as_markdown(inspect.getdoc(item) or ""))
    return "\n\n".join(parts).replace("See `pl`.", "As in [plots and files](plots-and-files.md).") + "\n"


if __name__ == "__main__":
    Path(__file__).with_name("api.md").write_text(page(), "utf-8")
