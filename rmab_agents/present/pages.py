"""Self-contained HTML pages, for those who decide."""

from pathlib import Path
from typing import Any

import jinja2

from rmab_agents.families.base import Family
from rmab_agents.notes import UserError
from rmab_agents.storage import PathLike, atomic_file

_SIGNATURE = '<meta name="generator" content="rmab-gym">'


def write(path: PathLike, template: str, family: Family, **facts: Any) -> None:
    templates = jinja2.Environment(
        loader=jinja2.PackageLoader("rmab_agents.present", "templates"),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    page = templates.get_template(template).render(
        facts, words=family.words, time_word="" if family.clock.uses_dates else "time "
    )
    with atomic_file(path) as file:
        file.write(page.encode(errors="replace"))


def check_target(path: PathLike) -> None:
    """Only an earlier report may be replaced."""
    target = Path(path)
    if target.suffix.lower() not in (".html", ".htm"):
        raise UserError("report_is_no_page", path=str(path))
    if target.is_file() and target.stat().st_size:
        with target.open("rb") as file:
            if _SIGNATURE.encode() not in file.read(1000):
                raise UserError("report_is_not_ours", path=str(path))
