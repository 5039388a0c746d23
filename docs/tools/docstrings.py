"""Let one entry of a docstring describe several arguments, as in "system, cost: the problem"."""

import re
from typing import Any

import griffe

SEVERAL_NAMES = re.compile(r"^ {4}\w+(, \w+)+:", re.MULTILINE)


class SeveralNames(griffe.Extension):
    """Griffe takes what follows a plain space for a type, and passes over one that never breaks."""

    def on_instance(self, *, obj: griffe.Object, **_: Any) -> None:
        if obj.docstring is not None:
            obj.docstring.value = SEVERAL_NAMES.sub(
                lambda names: names[0].replace(", ", ",\N{NO-BREAK SPACE}"), obj.docstring.value
            )
