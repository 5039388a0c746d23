"""Write api.md from the docstrings. Run `python docs/build_api.py` after changing one."""

import inspect
import re
import textwrap
from pathlib import Path
from typing import Any

import jaxclf


def _signature(item: Any) -> str:
    parameters = inspect.signature(item).parameters.values()
    bare = [p.replace(annotation=p.empty) for p in parameters if p.name not in ("self", "cls")]
    return str(inspect.Signature(bare))


def _markdown(item: Any) -> str:
    """A docstring, with its Args, Attributes and Raises as lists."""
    text = re.sub(r"\n {8}", " ", inspect.getdoc(item) or "")
    text = re.sub(r"^ {4}([\w, ]+): ", r"- `\1`: ", text, flags=re.MULTILINE)
    return re.sub(r"^(Args|Attributes|Raises):$", r"\1:\n", text, flags=re.MULTILINE)


def _members(kind: type) -> list[str]:
    lines = []
    for name in vars(kind):
        member = inspect.getattr_static(kind, name)
        function = member.fget if isinstance(member, property) else getattr(kind, name)
        public = name == "__call__" or not name.startswith("_")
        if public and callable(function) and function.__doc__:
            call = "" if isinstance(member, property) else _signature(function)
            label = f"- `{call if name == '__call__' else '.' + name + call}`: "
            lines.append(label + textwrap.indent(_markdown(function), "  ").lstrip())
    return lines


def _entry(name: str, item: Any) -> str:
    if inspect.ismodule(item):
        inner = (_entry(f"{name}.{member}", getattr(item, member)) for member in item.__all__)
        return "\n\n".join([f"## {name}", _markdown(item), *(f"#{entry}" for entry in inner)])
    parts = [f"## {name}"]
    if not inspect.isclass(item):
        parts.append(f"`{name}{_signature(item)}`")
    elif "Args:" in (item.__doc__ or "") or name == "ImplicitFeedback":
        parts.append(f"`{name}{_signature(item.__init__)}`")
    members = _members(item) if inspect.isclass(item) else []
    return "\n\n".join([*parts, _markdown(item), *["\n".join(members)] * bool(members)])


def reference() -> str:
    entries = (_entry(name, getattr(jaxclf, name)) for name in jaxclf.__all__)
    head = "# API reference\n\nEvery public name of `jaxclf`. `docs/build_api.py` writes this page."
    return "\n\n".join([head, *entries]) + "\n"


if __name__ == "__main__":
    Path(__file__).with_name("api.md").write_text(reference(), encoding="utf-8")
