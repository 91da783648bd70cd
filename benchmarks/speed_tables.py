"""The tables and the chart of the docs on speed, from the JSON files in results/."""

import json
from pathlib import Path
from typing import Any

from matplotlib.figure import Figure

Table = list[dict[str, Any]]
RESULTS = Path(__file__).parent / "results"
RUN = json.loads((RESULTS / "speed.json").read_text())
CONVOLUTION_RUN = json.loads((RESULTS / "convolution.json").read_text())
DEPLOY_RUN = json.loads((RESULTS / "deploy.json").read_text())
FAMILY_RUN = json.loads((RESULTS / "families.json").read_text())
HEADLINE = (
    "grid 5, 448 × 96 → 720",
    "grid 5, 4096",
    "grid 32, 4096",
    "grid 5, 32 ×",
    "Chebyshev, degree",
    "mexican_hat",
    "16384 × 8",
    "Poisson, spline, 4",
)


def case(words: str) -> dict[str, Any]:
    return next(c for c in RUN["cases"] if words in c["title"])


def _named(found: dict[str, Any], name: str) -> dict[str, Any] | None:
    return next((c for c in found["contestants"] if c["name"].startswith(name)), None)


def _best_peer(found: dict[str, Any]) -> dict[str, Any] | None:
    return min(
        (c for c in found["contestants"] if c["role"] == "peer"),
        key=lambda c: c["step"],
        default=None,
    )


def _ms(contestant: dict[str, Any]) -> str:
    value = 1e3 * contestant["step"]
    return f"{value:,.0f}" if value >= 100 else f"{value:.3g}"


def _layer_cases() -> list[dict[str, Any]]:
    return [c for c in RUN["cases"] if _named(c, "MLP")]


def _over_ours(found: dict[str, Any], other: dict[str, Any] | None) -> float:
    assert other
    return other["step"] / found["contestants"][0]["step"]


def _row(found: dict[str, Any]) -> dict[str, Any]:
    ours, peer = found["contestants"][0], _best_peer(found)
    assert peer
    return {
        "Case": found["title"],
        "Ours, ms": _ms(ours),
        "Best peer, ms": f"{_ms(peer)} ({peer['name']})",
        "Speed-up": f"{_over_ours(found, peer):.1f} ×",
        "Our time over `nn.Linear`'s": f"{1 / _over_ours(found, _named(found, 'nn.Linear')):.1f} ×",
        "Over an equal-size MLP's": f"{1 / _over_ours(found, _named(found, 'MLP')):.2f} ×",
        "FMA peak": f"{found['flops'] / ours['step'] / found['fma_peak']:.0%}"
        if found["fma_peak"]
        else "",
    }


def layers() -> Table:
    return [_row(found) for found in _layer_cases()]


def _ratio(found: dict[str, Any], name: str) -> str:
    other = next(c for c in found["contestants"] if c["name"] == name)
    return f"{_over_ours(found, other):.2f} ×"


def _megabytes(contestant: dict[str, Any]) -> str:
    value = contestant["peak"] / 2**20
    return f"{value:,.0f}" if value >= 10 else f"{value:.1f}"


def headline() -> Table:
    rows = []
    for found in map(case, HEADLINE):
        ours, peer = found["contestants"][0], _best_peer(found)
        original = next(c for c in found["contestants"] if c["role"] == "peer")
        assert peer
        rows.append(
            {
                "Case": found["title"],
                "Speed-up over the best peer": f"{_over_ours(found, peer):.1f} ×",
                "Memory, MB (the peer's)": f"{_megabytes(ours)} ({_megabytes(peer)})",
                "Speed-up over the original": f"{_over_ours(found, original):.1f} ×",
            }
        )
    return rows


def _races(words: str, run: dict[str, Any] = RUN) -> Table:
    return [
        {"Case": found["title"] * (n == 0), "Contestant": c["name"], "ms": _ms(c)}
        | {"Time over ours": _ratio(found, c["name"]), "Peak, MB": _megabytes(c)}
        for found in run["cases"]
        if found["title"].startswith(words)
        for n, c in enumerate(found["contestants"])
    ]


def physics() -> Table:
    return _races("Poisson")


def rational() -> Table:
    return _races("Rational", FAMILY_RUN)


def recognised() -> Table:
    rows: dict[str, dict[str, str]] = {}
    for found in FAMILY_RUN["cases"]:
        if found["title"].startswith("Recognised"):
            _, name, shape = found["title"].split(": ")
            row = rows.setdefault(name, {"Layer": name})
            row[shape] = f"{_over_ours(found, found['contestants'][1]):.1f} ×"
    return list(rows.values())


def convolution() -> Table:
    rows = []
    for found in CONVOLUTION_RUN["cases"]:
        ours, plain = found["contestants"][0], found["contestants"][-1]
        peer = _best_peer(found)
        assert peer
        rows.append(
            {
                "Case": found["title"],
                "Ours, ms": _ms(ours),
                "Our time over `nn.Conv2d`'s": f"{1 / _over_ours(found, plain):.1f} ×",
                "Speed-up over expanding": f"{_over_ours(found, peer):.1f} ×",
                "Peak, MB (`nn.Conv2d`'s)": f"{_megabytes(ours)} ({_megabytes(plain)})",
            }
        )
    return rows


def convolution_sweep() -> Table:
    summaries = CONVOLUTION_RUN["summaries"]
    return [{"200 random shapes": label, "": figure} for label, figure in summaries]


def _microseconds(contestant: dict[str, Any]) -> str:
    value = 1e6 * contestant["step"]
    return f"{value:,.0f}" if value >= 10 else f"{value:.2g}"


def frozen() -> Table:
    rows = []
    for found in DEPLOY_RUN["cases"]:
        if (ours := _named(found, "kanops.freeze")) is None:
            continue
        linear = _named(found, "nn.Linear")
        rows.append(
            {
                "Case": found["title"],
                "Frozen, µs": _microseconds(ours),
                "Its time over `nn.Linear`'s": f"{1 / _over_ours(found, linear):.1f} ×",
                "Speed-up over not frozen": _ratio(found, "kanops, not frozen"),
                "Over the best peer": f"{_over_ours(found, _best_peer(found)):.1f} ×",
                "Over ONNX Runtime": _ratio(found, "ONNX Runtime"),
            }
        )
    return rows


def one_row() -> Table:
    return [
        {
            "Case": found["title"],
            "Time, µs": "; ".join(f"{c['name']} {_microseconds(c)}" for c in found["contestants"]),
        }
        for found in DEPLOY_RUN["cases"]
        if found["title"].startswith("One row")
    ]


def sweep() -> Table:
    return [{"100 random shapes": label, "": figure} for label, figure in RUN["summaries"]]


def relative() -> Table:
    """Contestants that are neither the best peer nor an MLP."""
    wanted = ("kanops,", "Wav-KAN", "neuralforecast")
    return [
        {
            "Case": found["title"],
            "Ours, ms": _ms(ours),
            "Beside": other["name"],
            "Its time over ours": _ratio(found, other["name"]),
        }
        for found in RUN["cases"]
        for ours, *others in [found["contestants"]]
        for other in others
        if other["name"].startswith(wanted)
        and (other["name"] != "kanops, uneven grid" or "448" in found["title"])
        and (other["name"] != "Wav-KAN, compiled")
        and (other["name"] != "Wav-KAN" or "mexican" in found["title"])
    ]


def memory() -> Table:
    names = {"kanops": "kanops.KANLinear"}
    return [
        {"Layer": f"`{names.get(c['name'], c['name'])}`", "Peak, MB": f"{c['peak'] / 2**20:.0f}"}
        for c in case("Memory")["contestants"]
    ]


def models() -> Table:
    return [
        dict(zip(("Model", "Parameters"), train["name"].split(", "), strict=True))
        | {
            "Training steps/s": f"{1 / train['step']:.1f}",
            "Forecasts/s": f"{1 / infer['step']:,.0f}",
        }
        for train, infer in zip(
            case("Models, training")["contestants"],
            case("Models, inference")["contestants"],
            strict=True,
        )
    ]


def hardware() -> Table:
    peak = f"{case('grid 5, 4096')['fma_peak'] / 1e9:.0f} GFLOP/s"
    return [{"Hardware": RUN["hardware"], "FMA peak": peak}]


def draw_chart(path: Path) -> None:
    cases = _layer_cases()[::-1]
    figure = Figure(figsize=(8.5, 0.27 * len(cases) + 1), layout="constrained")
    axes = figure.add_subplot(xscale="log", xlabel="time over that of nn.Linear (less is better)")
    ratios = [
        [c["step"] / _named(f, "nn.Linear")["step"] for c in (f["contestants"][0], _best_peer(f))]
        for f in cases
    ]
    titles = [found["title"] for found in cases]
    axes.hlines(titles, *zip(*ratios, strict=True), color="#d1d9e0", zorder=0)
    for column, (label, colour) in enumerate((("kanops", "#1f6feb"), ("best peer", "#d1780f"))):
        axes.scatter([pair[column] for pair in ratios], titles, color=colour, label=label)
    axes.axvline(1, color="#59636e", linewidth=1)
    axes.xaxis.set_major_formatter("{x:g} ×")
    axes.margins(y=0.02)
    axes.legend(frameon=False)
    figure.savefig(path, dpi=100)


TABLES = {
    f.__name__: f
    for f in (
        layers,
        headline,
        physics,
        rational,
        recognised,
        sweep,
        relative,
        memory,
        models,
        hardware,
        convolution,
        convolution_sweep,
        frozen,
        one_row,
    )
}
