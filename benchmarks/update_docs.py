"""Rewrites each `<!-- table: NAME -->` block of the docs from the files in results/."""

import json
import re
from pathlib import Path
from typing import Any

import accuracy_tables
import feynman
import speed_tables
import tables as estimator_tables

ROOT = Path(__file__).parents[1]


def markdown(rows: list[dict[str, Any]]) -> str:
    lines = [list(rows[0]), ["---"] * len(rows[0]), *(row.values() for row in rows)]
    return "".join(f"| {' | '.join(map(str, line))} |\n" for line in lines)


def main() -> None:
    tables = json.loads((ROOT / "benchmarks" / "results" / "studies.json").read_text())
    tables |= {
        name: make() for name, make in (accuracy_tables.TABLES | speed_tables.TABLES).items()
    }
    tables["feynman"] = feynman.table()
    tables["estimators"] = estimator_tables.table()
    block = re.compile(r"(<!-- table: (\w+) -->\n).*?(<!-- end -->)", re.DOTALL)
    for page in (ROOT / "docs").glob("*.md"):
        page.write_text(
            block.sub(lambda m: f"{m[1]}\n{markdown(tables[m[2]])}\n{m[3]}", page.read_text())
        )
    speed_tables.draw_chart(ROOT / "docs" / "images" / "performance.png")


if __name__ == "__main__":
    main()
