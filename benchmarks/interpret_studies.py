"""Studies of formulas, drift and importance. Each returns the rows of a table."""

import time
from collections.abc import Callable
from functools import cache, partial
from pathlib import Path
from typing import Any

import numpy as np
import torch
from forecast_studies import Table
from scipy.signal import find_peaks

import kanops
from kanops import interpret
from kanops.forecast import detect_drift
from kanops.forecast.learning.fitting import fit
from kanops.forecast.learning.presets import preset
from kanops.forecast.learning.training import Session
from kanops.forecast.papers import datasets, protocol

ROOT = Path(__file__).parents[1]


def symbolic_speed(data_dir: Path | None) -> Table:
    import kan

    def seconds(run: Callable[[], object]) -> float:
        began = time.perf_counter()
        run()
        return time.perf_counter() - began

    torch.manual_seed(0)
    wide, x = kanops.KANLinear(96, 96, scale_noise=20), torch.randn(1000, 96)
    large = seconds(lambda: interpret.symbolize(wide, x))
    theirs, x = kan.KAN([2, 2, 1], grid=5, auto_save=False), 2 * torch.rand(300, 2) - 1
    converted = kanops.convert(theirs)
    theirs(x)
    ours, peer = (
        seconds(lambda: interpret.symbolize(converted, x)),
        seconds(lambda: theirs.auto_symbolic(verbose=0)),
    )
    return [
        {
            "Network": "96 → 96, 9,216 edges",
            "kanops, s": f"{large:.1f}",
            "pykan, s": "not run",
            "Ratio": "",
        },
        {
            "Network": "[2, 2, 1], 300 samples",
            "kanops, s": f"{ours:.2f}",
            "pykan, s": f"{peer:.1f}",
            "Ratio": f"{peer / ours:.0f}",
        },
    ]


RULES: list[Callable[[float, float], float]] = [
    lambda a, b: 0.7 * a,
    lambda a, b: -0.6 * a,
    lambda a, b: 1.3 * np.sin(1.8 * a),
    lambda a, b: 0.9 * abs(a) - 0.4 * b,
]


def planted(seed: int, segments: int) -> tuple[np.ndarray, list[int], list[int]]:
    """Segments of 500 to 900 steps, each standardised: only the dynamics change."""
    random, pieces, concepts = np.random.default_rng(seed), [], [seed % len(RULES)]
    while len(concepts) < segments:
        concepts.append((concepts[-1] + int(random.integers(1, len(RULES)))) % len(RULES))
    for concept in concepts:
        values = [0.0, 0.0]
        for noise in random.normal(size=int(random.integers(500, 900)) if segments > 1 else 3500):
            values.append(RULES[concept](values[-1], values[-2]) + 0.6 * noise)
        pieces.append((np.array(values[2:]) - np.mean(values)) / np.std(values))
    return np.concatenate(pieces), np.cumsum([len(p) for p in pieces])[:-1].tolist(), concepts


def _marks(detect: Callable[[np.ndarray], list[int]], seeds: range) -> tuple[float, float, int]:
    hits = reported = real = 0
    for seed in seeds:
        values, truth, _ = planted(seed, 5)
        found, window = detect(values), len(values) // 20
        hits += sum(any(abs(f - t) <= window for f in found) for t in truth)
        reported, real = reported + len(found), real + len(truth)
    return (
        hits / max(reported, 1),
        hits / real,
        sum(bool(detect(planted(seed, 1)[0])) for seed in seeds),
    )


def _tuned(options: list[Any]) -> Callable[[np.ndarray], list[int]]:
    tried = [_marks(option, range(100, 110)) for option in options]
    return options[int(np.argmax([p + r - alarms / 10 for p, r, alarms in tried]))]


def _row(name: str, detect: Callable[[np.ndarray], list[int]]) -> dict[str, str]:
    precision, recall, alarms = _marks(detect, range(20))
    shares = {"Precision": f"{precision:.2f}", "Recall": f"{recall:.2f}"}
    return {"Method": name} | shares | {"Stationary series with an alarm": f"{alarms} of 20"}


def drift(data_dir: Path | None) -> Table:
    """Each `ruptures` method gets the penalty that does best on ten other seeds."""
    import ruptures

    def lagged(values: np.ndarray) -> np.ndarray:
        return np.stack([values, np.roll(values, 1), np.roll(values, 2)], 1)

    searches: dict[str, Callable[[np.ndarray, float], list[int]]] = {
        "ruptures, mean and variance": lambda v, pen: ruptures.Binseg(
            "normal", min_size=100, jump=50
        ).fit_predict(v, pen=pen),
        "ruptures, linear on two lags": lambda v, pen: ruptures.Binseg(
            "linear", min_size=100, jump=50
        ).fit_predict(lagged(v), pen=pen),
        "ruptures, RBF kernel on two lags": lambda v, pen: ruptures.KernelCPD(
            "rbf", min_size=100, params={"gamma": 0.3}
        ).fit_predict(lagged(v), pen=pen / 8),
    }
    detectors: dict[str, Callable[[np.ndarray], list[int]]] = {
        "kanops": lambda v: detect_drift(v).changes
    }
    for name, search in searches.items():
        options = [lambda v, pen=pen, search=search: search(v, pen)[:-1] for pen in (12, 24, 48)]
        detectors[name] = _tuned(options)
    return [_row(name, detect) for name, detect in detectors.items()]


def _two_layer_distances(values: np.ndarray, window: int) -> tuple[np.ndarray, np.ndarray]:
    """For each boundary between windows: how much worse each one's KAN does on the other."""
    torch.manual_seed(0)
    rows = torch.from_numpy(values).float().unfold(0, 3, 1).unfold(0, window, window // 4)
    x, y = rows[:, :2].permute(2, 0, 1).contiguous(), rows[:, 2].T
    model = kanops.KAN([2, 5, 1], 3, 2, grid_range=(-2.5, 2.5), groups=len(rows), bias=True)
    optimizer = torch.optim.Adam(model.parameters(), 0.03)
    for _ in range(40):
        optimizer.zero_grad()
        (model(x)[..., 0] - y).square().mean(0).sum().backward()
        optimizer.step()
    with torch.no_grad():
        later, own, earlier = (
            (model(x.roll(n, 1))[..., 0] - y.roll(n, 1)).square().mean(0) for n in (-4, 0, 4)
        )
    distances = (later[:-4] / own[4:]).log() + (earlier[4:] / own[:-4]).log()
    return distances.numpy(), window + window // 4 * np.arange(len(distances))


def drift_two_layers(data_dir: Path | None) -> Table:
    """The paper's [2, 5, 1] T-KAN on each window. Its threshold is chosen on ten other seeds."""
    distances = cache(lambda values: _two_layer_distances(np.array(values), len(values) // 20))

    def detect(values: np.ndarray, threshold: float) -> list[int]:
        found, places = distances(tuple(values))
        return places[find_peaks(found, threshold, distance=5)[0]].tolist()

    options = [partial(detect, threshold=t) for t in (0.4, 0.5, 0.6, 0.7, 0.8, 1.0, 1.3)]
    return [_row("kanops' KANs with the paper's two layers", _tuned(options))]


def temperature(data_dir: Path | None) -> Table:
    """MMK's case study: one mixture layer from 144 steps of Weather's temperature to the next."""
    from matplotlib.figure import Figure

    values = datasets.load(datasets.LONG_TERM["Weather"], data_dir)[:, 1:2]
    benchmark = protocol.long_term(values, protocol.split_rows("Weather", len(values)), 144, 1)
    sample, rows = benchmark.task.validation.thinned(2000)[:], []
    figure = Figure(figsize=(7, 2.8), layout="constrained")
    axes = figure.add_subplot(
        xlabel="input step (143 is the latest)",
        ylabel="importance",
        yscale="log",
        xticks=range(0, 145, 24),
    )
    for seed in range(3):
        chosen = preset("mmk", 1).changed(
            hidden=[],
            batch=256,
            experts=["spline", "taylor", "jacobi", "wavelet"],
            balance_weight=0.01,
            epochs=10,
        )
        model = fit(chosen, benchmark.task, seed, Session()).model
        scores = interpret.importance(model, sample.x).inputs[:, 0].numpy()
        axes.plot(scores, linewidth=1, label=f"seed {seed}")
        relative = scores / np.median(scores)
        places = {"Near 0": slice(0, 6), "Near 72": slice(69, 75), "Near 144": slice(138, 144)}
        peaks = find_peaks(np.pad(relative, 1), height=3, distance=12)[0] - 1
        rows.append(
            {"Seed": seed}
            | {name: f"{relative[near].max():.1f}" for name, near in places.items()}
            | {"Steps above 3": ", ".join(map(str, peaks))}
        )
    axes.legend(frameon=False)
    figure.savefig(ROOT / "docs" / "images" / "temperature.png", dpi=100)
    return rows


STUDIES = (symbolic_speed, drift, drift_two_layers, temperature)
