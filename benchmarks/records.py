"""Results as lines of JSON, so that a long study resumes where it was stopped."""

import json
import os
import platform
from collections.abc import Callable
from importlib.metadata import version
from pathlib import Path
from typing import Any

RESULTS = Path(__file__).parent / "results"
DOCS = Path(__file__).parent.parent / "docs"


class Records(dict[str, Any]):
    """The records in a file, by name."""

    def __init__(self, path: Path) -> None:
        self._path = path
        text = path.read_text() if path.exists() else ""
        whole = text[: text.rfind("\n") + 1]  # a kill may have cut the last line short
        if whole != text:
            path.write_text(whole)
        super().__init__(json.loads(line) for line in whole.splitlines())

    def ensure(self, name: str, compute: Callable[..., Any], *arguments: Any) -> Any:
        """Compute and append a record, unless it is there."""
        if name not in self:
            line = json.dumps([name, compute(*arguments)], default=lambda array: array.tolist())
            self[name] = json.loads(line, parse_float=lambda text: float(f"{float(text):.7g}"))[1]
            with self._path.open("a") as stream:
                stream.write(json.dumps([name, self[name]], separators=(",", ":")) + "\n")
            print(name, flush=True)
        return self[name]


def machine() -> str:
    """The hardware and the libraries."""
    processor, info = platform.processor(), Path("/proc/cpuinfo")
    if info.exists():
        names = [line for line in info.read_text().splitlines() if line.startswith("model name")]
        processor = names[0].partition(":")[2].strip() if names else processor
    libraries = f"JAX {version('jax')}, NumPyro {version('numpyro')}"
    return f"{os.cpu_count()} cores ({processor}), Python {platform.python_version()}, {libraries}"


def markdown(header: list[str], rows: list[list[Any]]) -> str:
    """A table."""
    lines = [header, ["---"] * len(header), *rows]
    return "\n".join("| " + " | ".join(map(str, line)) + " |" for line in lines)


def filled(page: str, tables: dict[str, str]) -> str:
    """The page, with each table put between its `<!-- name -->` and the next `<!-- end -->`."""
    for name, table in tables.items():
        before, marker, rest = page.partition(f"<!-- {name} -->")
        if not marker:
            raise ValueError(f"The page has no place for the table {name!r}.")
        page = f"{before}{marker}\n{table}\n{rest[rest.index('<!-- end -->') :]}"
    return page


def rewritten_pages(tables: dict[str, str]) -> dict[Path, str]:
    """Return the README and the manual's pages, with each table wherever it has a place."""
    texts = {page: page.read_text() for page in (DOCS.parent / "README.md", *DOCS.glob("*.md"))}
    if lost := [
        name for name in tables if not any(f"<!-- {name} -->" in t for t in texts.values())
    ]:
        raise ValueError(f"No page has a place for the tables {lost}.")
    return {
        page: filled(text, {name: tables[name] for name in tables if f"<!-- {name} -->" in text})
        for page, text in texts.items()
    }


def rewrite_manual(tables: dict[str, str]) -> None:
    """Put each table in its places in the README and the manual."""
    for page, text in rewritten_pages(tables).items():
        page.write_text(text)
