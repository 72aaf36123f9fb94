"""Self-contained HTML pages, for those who decide."""

from pathlib import Path
from typing import Any

import jinja2

from rmab_agents.analysis.fitted import Fitted
from rmab_agents.storage import PathLike, atomic_file

_SIGNATURE = '<meta name="generator" content="rmab-gym">'


def write(path: PathLike, template: str, model: Fitted, **facts: Any) -> None:
    templates = jinja2.Environment(
        loader=jinja2.PackageLoader("rmab_agents.analysis", "templates"),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    page = templates.get_template(template).render(
        facts, words=model.words, time_word="" if model.clock.uses_dates else "time "
    )
    with atomic_file(path) as file:
        file.write(page.encode(errors="replace"))


def check_target(path: PathLike) -> None:
    """Only an earlier report may be replaced."""
    target = Path(path)
    if target.suffix.lower() not in (".html", ".htm"):
        raise ValueError(f"--report must end in .html, not {str(path)!r}")
    if target.is_file() and target.stat().st_size:
        with target.open("rb") as file:
            if _SIGNATURE.encode() not in file.read(1000):
                raise ValueError(f"{path} is not an earlier report, and would be lost; choose another --report")
