"""The tables of docs/accuracy.md, from results/accuracy.jsonl."""

from collections.abc import Iterable
from statistics import mean, stdev
from typing import Any

import published
from accuracy import (
    ABLATION_HORIZONS,
    ABLATIONS,
    BASELINES,
    DATASETS,
    HORIZONS,
    M4,
    VOLATILITY,
    Cell,
    stored,
)

Table = list[dict[str, Any]]
RESULTS = stored()
NAMES = {
    "rmok": "RMoK",
    "mmk": "MMK",
    "itfkan": "iTFKAN",
    "timekan": "TimeKAN",
    "cyclekan": "CycleKAN",
    "tkan": "T-KAN",
    "mtkan": "MT-KAN",
}
NOT_RUN = "not run"


def pair(values: Iterable[float] | None) -> str:
    return "" if values is None else "/".join(f"{v:.3f}".removeprefix("0") for v in values)


def average(
    model: str, dataset: str, horizons: Iterable[int] = HORIZONS, seeds: int = 1, variant: str = ""
) -> tuple[float, float] | None:
    rows = [
        RESULTS.get(Cell(model, dataset, h, seed, variant))
        for h in horizons
        for seed in range(seeds)
    ]
    found = [row for row in rows if row]
    return (
        (mean(r["mse"] for r in found), mean(r["mae"] for r in found))
        if found and all(rows)
        else None
    )


def against_papers() -> Table:
    rows = []
    for model, paper in published.LONG_TERM.items():
        for dataset in DATASETS:
            horizons = [h for h in HORIZONS if Cell(model, dataset, h) in RESULTS]
            row = {"Model": NAMES[model], "Data": dataset}
            for h in HORIZONS:
                result, theirs = RESULTS.get(Cell(model, dataset, h)), pair(paper.get((dataset, h)))
                text = (
                    f"{pair(average(model, dataset, [h]))}{'†' * result['capped']}"
                    if result
                    else ""
                )
                row[f"Horizon {h}"] = f"{text} ({theirs})" if text and theirs else text
            row["Mean MSE against the paper's"] = "no figure"
            if (ours := average(model, dataset, horizons)) and (dataset, 96) in paper:
                gap = ours[0] / mean(paper[dataset, h][0] for h in horizons) - 1
                row["Mean MSE against the paper's"] = f"{gap:+.1%}" + (
                    " **miss**" if gap > 0.02 else ""
                )
            rows.append(row)
    return rows


def means() -> Table:
    return [
        {"Model": NAMES.get(m, m)} | {d: pair(average(m, d)) for d in DATASETS}
        for m in (*BASELINES, *published.LONG_TERM)
    ]


def cyclekan() -> Table:
    def row(label: str, **which: Any) -> dict[str, str]:
        return {"": label} | {d: pair(average("cyclekan", d, **which)) or NOT_RUN for d in DATASETS}

    ours = {d: [round(v, 3) for v in average("cyclekan", d, seeds=3) or (9, 9)] for d in DATASETS}
    lowest = {d: min(published.BEST[d][0], published.OLINEAR.get(d, (9,))[0]) for d in DATASETS}
    return [
        *(row(f"Horizon {h}", horizons=[h], seeds=3) for h in HORIZONS),
        row("**Mean**", seeds=3),
        {"": "Best of the four papers"} | {d: pair(published.BEST[d]) for d in DATASETS},
        {"": "The last value"} | {d: pair(average("last-value", d)) for d in DATASETS},
        {"": "OLinear"} | {d: pair(published.OLINEAR.get(d)) for d in DATASETS},
        {"": "Is our MAE below the papers'?"}
        | {d: "yes" if ours[d][1] < published.BEST[d][1] else "**no**" for d in DATASETS},
        {"": "Is our MSE at or below theirs and OLinear's?"}
        | {d: "yes" if ours[d][0] <= lowest[d] else "**no**" for d in DATASETS},
        row("With the KAN", horizons=ABLATION_HORIZONS),
        row("With no correction", horizons=ABLATION_HORIZONS, variant="no KAN"),
        row("With an MLP of the same size", horizons=ABLATION_HORIZONS, variant="MLP"),
    ]


def seeds_and_ablations() -> Table:
    rows = []
    for model in ("linear", "dlinear", "mol", *NAMES):
        for variant in ("", *ABLATIONS.get(model, ())):
            runs = [
                r
                for seed in range(3)
                if (r := RESULTS.get(Cell(model, "ETTh1", 96, seed, variant)))
            ]
            row = {"Model": f"{NAMES.get(model, model)}, {variant}".strip(", "), "Seeds": len(runs)}
            for key in ("mse", "mae"):
                values = [r[key] for r in runs]
                row[key.upper()] = (pair([mean(values)]) if runs else NOT_RUN) + (
                    f" ± {pair([stdev(values)])}" if len(runs) > 1 else ""
                )
            rows.append(row)
    return rows


def m4() -> Table:
    def scores(cell: Cell) -> str:
        return (
            " / ".join(f"{RESULTS[cell][k]:.2f}" for k in ("smape", "mase", "owa"))
            if cell in RESULTS
            else NOT_RUN
        )

    return [
        {
            "Set": name,
            "iTFKAN": scores(Cell("itfkan", name, h)),
            "iTFKAN's paper": " / ".join(f"{v:.2f}" for v in published.M4[name]),
            "CycleKAN": scores(Cell("cyclekan", name, h)),
        }
        for name, h in M4.items()
    ]


def volatility() -> Table:
    results = {(m, v): RESULTS.get(Cell(m, "Volatility", 21, 0, v)) for m, v in VOLATILITY}
    return [
        {
            "Model": f"{NAMES.get(m, m)}, {variant}".strip(", "),
            "MSE/MAE": pair((r["mse"], r["mae"])),
            "Parameters before pruning": f"{r['parameters']:,}",
        }
        for (m, variant), r in results.items()
        if r
    ]


TABLES = {
    f.__name__: f
    for f in (
        against_papers,
        means,
        cyclekan,
        seeds_and_ablations,
        m4,
        volatility,
    )
}
