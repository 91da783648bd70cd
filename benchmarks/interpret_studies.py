"""Studies of formulas, drift and importance. Each returns the rows of a table."""

import runpy
import time
from collections.abc import Callable
from pathlib import Path

import numpy as np
import torch
from forecast_studies import Table
from scipy.signal import find_peaks
from torch import Tensor

import kanops
from kanops import interpret
from kanops.forecast import datasets, detect_drift, protocol
from kanops.forecast.fitting import fit
from kanops.forecast.presets import preset
from kanops.forecast.training import Session

ROOT = Path(__file__).parents[1]

# Name, widths, law. Variables are drawn from [1, 3] for training and from [0.5, 5] for the check.
FEYNMAN: list[tuple[str, list[int], Callable[..., Tensor]]] = [
    ("I.6.20a  exp(−θ²/2)/√(2π)", [1, 1], lambda t: torch.exp(-(t**2) / 2) / (2 * torch.pi) ** 0.5),
    ("I.12.1  μN", [2, 1, 1], lambda mu, n: mu * n),
    ("I.12.4  q/(4πεr²)", [3, 1, 1], lambda q, e, r: q / (4 * torch.pi * e * r**2)),
    ("I.14.3  mgz", [3, 1, 1], lambda m, g, z: m * g * z),
    ("I.14.4  kx²/2", [2, 1, 1], lambda k, x: k * x**2 / 2),
    ("I.25.13  q/C", [2, 1, 1], lambda q, c: q / c),
    ("I.34.8  qvB/p", [4, 1, 1], lambda q, v, b, p: q * v * b / p),
    ("I.43.31  μkT", [3, 1, 1], lambda mu, k, t: mu * k * t),
    ("I.47.23  √(γp/ρ)", [3, 1, 1], lambda g, p, rho: (g * p / rho).sqrt()),
    ("II.3.24  P/(4πr²)", [2, 1, 1], lambda p, r: p / (4 * torch.pi * r**2)),
]


def feynman(data_dir: Path | None) -> Table:
    discover, rows = runpy.run_path(str(ROOT / "examples" / "formula.py"))["discover"], []
    for name, widths, law in FEYNMAN:
        torch.manual_seed(0)
        x, far = (
            low + span * torch.rand(1000, widths[0], dtype=torch.float64)
            for low, span in ((1, 2), (0.5, 4.5))
        )

        best = discover(widths, x, law(*x.T).unsqueeze(1))
        truth = law(*far.T)
        error = ((best(far)[:, 0] - truth).norm() / truth.norm()).item()
        functions = ", ".join(f"{n} {f}" for f, n in best.report.functions.items())
        rows.append(
            {
                "Equation": name,
                "Edges": functions,
                "Relative error outside": f"{error:.0e}",
                "Recovered": "yes" if error < 1e-3 else "no",
            }
        )
    return rows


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


def drift(data_dir: Path | None) -> Table:
    """Each `ruptures` method gets the penalty that does best on ten other seeds."""
    import ruptures

    def marks(detect: Callable[[np.ndarray], list[int]], seeds: range) -> tuple[float, float, int]:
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
        tried = [marks(option, range(100, 110)) for option in options]
        detectors[name] = options[int(np.argmax([p + r - alarms / 10 for p, r, alarms in tried]))]
    rows = []
    for name, detect in detectors.items():
        precision, recall, alarms = marks(detect, range(20))
        rows.append(
            {
                "Method": name,
                "Precision": f"{precision:.2f}",
                "Recall": f"{recall:.2f}",
                "Stationary series with an alarm": f"{alarms} of 20",
            }
        )
    return rows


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


STUDIES = (feynman, symbolic_speed, drift, temperature)
