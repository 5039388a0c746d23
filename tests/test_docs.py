import inspect
import re
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pytest

import jaxclf

ROOT = Path(__file__).parents[1]
PAGES = {page.name: page for page in [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]}


def code_of(name):
    return re.findall(r"```python\n(.*?)```", PAGES[name].read_text(encoding="utf-8"), re.DOTALL)


@pytest.mark.parametrize("name", [name for name in PAGES if code_of(name)])
@pytest.mark.slow
def test_the_code_on_each_page_runs_and_verifies(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    scope = {"__name__": "page"}
    exec("\n".join(code_of(name)), scope)
    plt.close("all")
    controllers = [
        item for item in scope.values() if isinstance(item, jaxclf.Controller | jaxclf.Tracker)
    ]
    single = [item for item in controllers if np.ndim(getattr(item, "ok", True)) == 0]
    assert single and all(jaxclf.verify(item).ok for item in single)


def test_links_lead_somewhere():
    for page in PAGES.values():
        for link in re.findall(r"\]\((?!http)([^)#]+)", page.read_text(encoding="utf-8")):
            assert (page.parent / link).exists(), f"{page.name} links to {link}"


def test_the_api_reference_has_every_public_module():
    modules = [name for name in jaxclf.__all__ if inspect.ismodule(getattr(jaxclf, name))]
    listed = re.findall(r"^::: (\S+)", PAGES["api.md"].read_text(encoding="utf-8"), re.MULTILINE)
    assert listed == ["jaxclf", *(f"jaxclf.{name}" for name in modules)]
