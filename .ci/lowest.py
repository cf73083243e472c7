"""Print the pip requirements of `make test-lowest`.

Each dependency of the package and its `all` extra is held at its lower bound. The test tools are left free.
"""

import re
import sys
import tomllib
from collections.abc import Iterator
from pathlib import Path

PROJECT = tomllib.loads((Path(__file__).parents[1] / "pyproject.toml").read_text("utf-8"))["project"]
REQUIREMENT = re.compile(r"(?P<name>[\w.-]+)(?:\[(?P<extras>[^]]*)\])?(?P<versions>[^;]*)(?P<marker>;.*)?")
LINTERS = ("import-linter", "mypy", "ruff")
"""No test needs them, and their own needs would raise the bounds: import-linter wants a recent rich."""


def expanded(requirements: list[str]) -> Iterator[re.Match[str]]:
    """The requirements, with the package's own extras replaced by what they hold."""
    for requirement in requirements:
        if not (found := REQUIREMENT.fullmatch(requirement)):
            sys.exit(f"the requirement {requirement!r} in pyproject.toml is not understood")
        if found["name"] == PROJECT["name"]:
            for extra in found["extras"].split(","):
                yield from expanded(PROJECT["optional-dependencies"][extra.strip()])
        else:
            yield found


def pinned(requirement: re.Match[str]) -> str:
    if not (bound := re.search(r"[>=~]=\s*([\w.]+)", requirement["versions"])):
        sys.exit(f"pyproject.toml gives no lower bound in {requirement[0]!r}")
    return f"{requirement['name']}=={bound[1]}{requirement['marker'] or ''}"


if __name__ == "__main__":
    used = list(expanded([*PROJECT["dependencies"], f"{PROJECT['name']}[all]"]))
    left_out = {*LINTERS, *(one["name"] for one in used)}
    tools = [one[0] for one in expanded([f"{PROJECT['name']}[dev]"]) if one["name"] not in left_out]
    sys.stdout.writelines(f"{line}\n" for line in dict.fromkeys([*map(pinned, used), *tools]))
