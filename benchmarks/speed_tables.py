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


def _original(found: dict[str, Any]) -> dict[str, Any]:
    """The first peer is the one that the layer was published with."""
    return next(c for c in found["contestants"] if c["role"] == "peer")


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
        assert peer
        rows.append(
            {
                "Case": found["title"],
                "Speed-up over the best peer": f"{_over_ours(found, peer):.1f} ×",
                "Our memory in MB (the best peer's)": f"{_megabytes(ours)} ({_megabytes(peer)})",
                "Speed-up over the original": f"{_over_ours(found, _original(found)):.1f} ×",
            }
        )
    return rows


def _races(words: str, run: dict[str, Any] = RUN) -> Table:
    return [
        {"Case": found["title"] if n == 0 else "", "Implementation": c["name"], "ms": _ms(c)}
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
    """These are the mixtures, and whole models of another library."""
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
        if other["name"].startswith(("kanops, all", "neuralforecast"))
    ]


def memory() -> Table:
    peaks = {c["name"]: c["peak"] / 2**20 for c in case("Memory")["contestants"]}
    linear = peaks.pop("nn.Linear")
    span = f"{min(peaks.values()):.0f} to {max(peaks.values()):.0f} MB"
    return [{"`nn.Linear`": f"{linear:.0f} MB", f"Our layers, of {len(peaks)} bases": span}]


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
    wide = case("grid 5, 4096")
    reached = wide["flops"] / wide["contestants"][0]["step"]
    return [
        {
            "Hardware": RUN["hardware"],
            "Its peak arithmetic": f"{wide['fma_peak'] / 1e9:.0f} GFLOP/s",
            "Share of that in a wide spline layer": f"{reached / wide['fma_peak']:.0%}",
        }
    ]


def draw_chart(path: Path) -> None:
    """Draws the headline layers. Ours are drawn last, on top."""
    cases = [found for found in map(case, HEADLINE) if _named(found, "nn.Linear")][::-1]
    figure = Figure(figsize=(8.5, 3.6), layout="constrained")
    axes = figure.add_subplot(
        xscale="log", xlabel="time of a training step, over that of nn.Linear"
    )
    titles = [found["title"] for found in cases]
    marks = {
        "kanops": ("#1f6feb", lambda found: found["contestants"][0]),
        "fastest other layer": ("#d1780f", _best_peer),
        "original layer": ("#8c959f", _original),
    }
    ratios = {
        label: [pick(found)["step"] / _named(found, "nn.Linear")["step"] for found in cases]
        for label, (_, pick) in marks.items()
    }
    axes.hlines(titles, 1, ratios["original layer"], color="#d1d9e0", zorder=0)
    for label, (colour, _) in reversed(marks.items()):
        axes.scatter(ratios[label], titles, s=55, color=colour, label=label)
    axes.axvline(1, color="#59636e", linewidth=1)
    axes.xaxis.set_major_formatter("{x:g} ×")
    axes.margins(y=0.08)
    figure.legend(frameon=False, loc="outside upper right", ncols=3, reverse=True)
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
