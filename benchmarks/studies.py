"""The measurements of the docs that are neither a timing race nor an accuracy cell.

    python benchmarks/studies.py [NAME ...] --data-dir DIR

Each study gives a table, which is stored in results/studies.json with its commit.
"""

import argparse
import json
from pathlib import Path

import choosing
import competition_studies
import everyday_study
import forecast_studies
import interpret_studies
import model_studies
from provenance import commit

RESULTS = Path(__file__).parent / "results" / "studies.json"
STUDIES = {
    study.__name__: study
    for module in (
        choosing,
        competition_studies,
        everyday_study,
        forecast_studies,
        interpret_studies,
        model_studies,
    )
    for study in module.STUDIES
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", help=f"all by default: {', '.join(STUDIES)}")
    parser.add_argument("--data-dir", type=Path)
    arguments, measured_on = parser.parse_args(), commit()
    for name in arguments.names or STUDIES:
        table = STUDIES[name](arguments.data_dir)
        print(name, *table, sep="\n  ", flush=True)
        stored = json.loads(RESULTS.read_text()) if RESULTS.exists() else {}
        stored |= {name: table, "commits": stored.get("commits", {}) | {name: measured_on}}
        RESULTS.write_text(json.dumps(stored, indent=1, ensure_ascii=False) + "\n")


if __name__ == "__main__":
    main()
