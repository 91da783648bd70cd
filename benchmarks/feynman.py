"""Recovering equations from 1,000 samples, with an idle input and no hint of the shape.

    python benchmarks/feynman.py [--method kanops|operon|pykan] [--noise KIND ...] [--develop]

Results on the reported list are appended to results/feynman.jsonl, and those there are skipped.
"""

import argparse
import json
import tempfile
import time
import warnings
from contextlib import chdir
from pathlib import Path
from typing import Any

import numpy as np
import sympy
import torch
from feynman_equations import DEVELOPMENT, REPORTED, Equation
from provenance import commit
from scipy.optimize import least_squares

from kanops.interpret import discover

RESULTS = Path(__file__).parent / "results" / "feynman.jsonl"
SECONDS = 15
# Absolute noise is this share of y's standard deviation, and relative noise of each value.
NOISES = {
    "none": "No noise",
    "absolute": "Noise of 1% of the spread",
    "relative": "Noise of 2% of each value",
}
ABSOLUTE_NOISE = 0.01
RELATIVE_NOISE = 0.02


def samples(equation: Equation, seed: int) -> tuple[list[Any], np.ndarray, np.ndarray]:
    law, random = sympy.sympify(equation[1]), np.random.default_rng(seed)
    symbols = [*sorted(law.free_symbols, key=str), sympy.Symbol("idle")]
    x = np.stack([random.uniform(*equation[2].get(s.name, (1, 5)), 1000) for s in symbols], 1)
    return symbols, x, sympy.lambdify(symbols, law)(*x.T)


def is_recovered(found: Any, equation: Equation) -> bool:
    """Within 1% on fresh points, and exact there once its decimals move by about 5% at most."""
    symbols, x, y = samples(equation, 1)
    decimals = list(found.atoms(sympy.Float))
    unknowns = sympy.symbols(f"c_:{len(decimals)}")
    function = sympy.lambdify(
        [*unknowns, *symbols], found.xreplace(dict(zip(decimals, unknowns, strict=True))), "scipy"
    )

    def errors(values: np.ndarray) -> np.ndarray:
        return np.nan_to_num((function(*values, *x.T) - y) / y.std(), nan=1e6).clip(-1e6, 1e6)

    values = found_values = np.array(decimals, float)
    if np.sqrt(np.mean(errors(values) ** 2)) > 0.01:
        return False
    if decimals:
        values = least_squares(
            errors, values, method="lm", xtol=1e-15, max_nfev=30 * (len(values) + 1)
        ).x
    near = np.allclose(values, found_values, rtol=0.05, atol=0.05)
    return near and bool(np.abs(errors(values)).max() < 1e-7)


def by_kanops(symbols: list[Any], x: np.ndarray, y: np.ndarray) -> Any:
    return discover(x, y, list(map(str, symbols)), seconds=SECONDS)


def by_operon(symbols: list[Any], x: np.ndarray, y: np.ndarray) -> Any:
    """Error against length, with fitted constants; its own description length picks the formula."""
    from pyoperon.sklearn import SymbolicRegressor

    model = SymbolicRegressor(
        allowed_symbols="add,sub,mul,div,sqrt,square,exp,log,sin,cos,asin,constant,variable",
        objectives=["r2", "length"],
        optimizer_iterations=3,
        population_size=500,
        max_length=30,
        generations=100_000,
        max_evaluations=10**9,
        max_time=SECONDS,
        uncertainty=[0.01 * float(y.std())],
        n_threads=1,
        random_state=0,
    ).fit(x, y)
    text = model.get_model_string(model.model_, 8, list(map(str, symbols)))
    return sympy.sympify(text.replace("^", "**"))


def by_pykan(symbols: list[Any], x: np.ndarray, y: np.ndarray) -> Any:
    """The steps and the library of its introduction, with its multiplication nodes."""
    import kan

    inputs, targets = torch.tensor(x).float(), torch.tensor(y).float().unsqueeze(1)
    data = {"train_input": inputs[:750], "train_label": targets[:750]}
    data |= {"test_input": inputs[750:], "test_label": targets[750:]}
    library = ["x", "x^2", "x^3", "x^4", "exp", "log", "sqrt", "tanh", "sin", "abs"]
    with tempfile.TemporaryDirectory() as folder, chdir(folder):
        model = kan.KAN([len(symbols), [2, 1], 1], grid=3, seed=0)
        model.fit(data, steps=20, lamb=0.001)
        model = model.prune()
        model.fit(data, steps=10)
        model.auto_symbolic(lib=library, verbose=0)
        model.fit(data, steps=10)
        return sympy.sympify(model.symbolic_formula(var=symbols)[0][0])


METHODS = {"kanops": by_kanops, "operon": by_operon, "pykan": by_pykan}


def stored() -> list[dict[str, Any]]:
    return list(map(json.loads, RESULTS.read_text().splitlines())) if RESULTS.exists() else []


def table() -> list[dict[str, Any]]:
    def cell(method: str, noise: str) -> str:
        rows = [row for row in stored() if (row["method"], row["noise"]) == (method, noise)]
        if not rows:
            return "not run"
        seconds = np.mean([row["seconds"] for row in rows])
        text = f"{sum(row['recovered'] for row in rows)} of {len(rows)}"
        if method != "pykan":  # Only the others have a limit.
            text += f", {seconds:.0f} s each"
        if method == "kanops":  # The others claim nothing.
            text += f"; {sum(row['claimed'] and not row['recovered'] for row in rows)} false claims"
        return text

    names = {"kanops": "`discover`", "operon": "Operon", "pykan": "pykan's recipe"}
    return [
        {"Method": name} | {title: cell(method, noise) for noise, title in NOISES.items()}
        for method, name in names.items()
    ]


def run(method: str, equation: Equation, noise: str) -> dict[str, Any]:
    symbols, x, y = samples(equation, 0)
    scales = {"none": 0, "absolute": ABSOLUTE_NOISE * y.std(), "relative": RELATIVE_NOISE * y}
    y = y + scales[noise] * np.random.default_rng(2).normal(size=len(y))
    began = time.perf_counter()
    try:
        found = METHODS[method](symbols, x, y)
    except (ValueError, RuntimeError, IndexError, TypeError, UnboundLocalError):
        if method == "kanops":
            raise
        found = sympy.nan  # a rival that diverges
    seconds = round(time.perf_counter() - began, 1)
    claimed = None
    if method == "kanops":
        found, claimed = found[0], found.fits
    recovered = not found.has(sympy.nan, sympy.zoo) and is_recovered(found, equation)
    case = {"method": method, "equation": equation[0], "noise": noise, "commit": commit()}
    result = {"recovered": recovered, "claimed": claimed, "seconds": seconds}
    return case | result | {"found": str(found)[:300]}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--method", default="kanops", choices=METHODS)
    parser.add_argument("--noise", nargs="+", default=list(NOISES), choices=NOISES)
    parser.add_argument("--develop", action="store_true", help="the other list, and store nothing")
    given = parser.parse_args()
    torch.set_num_threads(1)
    warnings.simplefilter("ignore")
    done = {(row["method"], row["equation"], row["noise"]) for row in stored()}
    for noise in given.noise:
        for equation in DEVELOPMENT if given.develop else REPORTED:
            if (given.method, equation[0], noise) not in done:
                row = run(given.method, equation, noise)
                print(*list(row.values())[1:], flush=True)
                if not given.develop:
                    with RESULTS.open("a") as file:
                        file.write(json.dumps(row) + "\n")


if __name__ == "__main__":
    main()
