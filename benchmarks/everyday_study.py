"""`model="auto"` beside statsforecast's MSTL, on the held-out set of everyday series."""

import time
import warnings
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
from everyday_series import Case, load_cases
from forecast_studies import Table

from kanops.forecast import Forecaster

_SEASON_COUNTS = (2, 1, 0)  # MSTL is tried with every season, the first alone, and none.


def _coverage(case: Case, forecast: np.ndarray) -> float:
    return float(np.mean((forecast[:, 1] <= case.future) & (case.future <= forecast[:, 2])))


def _forecast_by_mstl(case: Case, season_count: int) -> np.ndarray:
    """Returns (horizon, the forecast and the 80% interval's ends)."""
    from statsforecast.models import MSTL, AutoETS

    model = MSTL(case.seasons()[:season_count]) if season_count else AutoETS()
    found = model.forecast(case.past, len(case.future), level=[80])
    return np.stack([found[key] for key in ("mean", "lo-80", "hi-80")], 1)


def _tune_mstl(cases: list[Case]) -> dict[str, int]:
    """Returns each group's best number of seasons."""
    scores = pd.DataFrame(
        {
            count: [np.log(case.mase(_forecast_by_mstl(case, count)[:, 0])) for case in cases]
            for count in _SEASON_COUNTS
        }
    )
    return scores.groupby([case.group for case in cases]).mean().idxmin(axis=1).to_dict()


def _forecast_without_network(forecaster: Forecaster) -> np.ndarray:
    members = forecaster._state.mix.members
    for name, member in members.items():
        members[name] = replace(member, network_share=0.0)
    return forecaster.predict()["forecast"].to_numpy()


def _score(case: Case, tuned_count: int) -> dict[str, float]:
    began = time.perf_counter()
    forecaster = Forecaster(len(case.future), verbose=False).fit(case.frame())
    ours = forecaster.predict(level=80).iloc[:, 2:].to_numpy()
    between = time.perf_counter()
    theirs = _forecast_by_mstl(case, _SEASON_COUNTS[0])
    ended = time.perf_counter()
    return {
        "ours": case.mase(ours[:, 0]),
        "no network": case.mase(_forecast_without_network(forecaster)),
        "theirs": case.mase(theirs[:, 0]),
        "tuned": case.mase(_forecast_by_mstl(case, tuned_count)[:, 0]),
        "our coverage": _coverage(case, ours),
        "their coverage": _coverage(case, theirs),
        "our seconds": between - began,
        "their seconds": ended - between,
    }


def _summarize(name: str, scores: pd.DataFrame) -> dict[str, str]:
    mase = np.exp(np.log(scores[["ours", "no network", "theirs", "tuned"]]).mean())
    means = scores.mean()
    return {
        "Series": f"{name} ({len(scores)})",
        "kanops": f"{mase['ours']:.3f}",
        "Without the network": f"{mase['no network']:.3f}",
        "MSTL": f"{mase['theirs']:.3f}",
        "MSTL, tuned": f"{mase['tuned']:.3f}",
        "Inside the 80% interval, kanops / MSTL": (
            f"{means['our coverage']:.0%} / {means['their coverage']:.0%}"
        ),
        "Seconds, kanops / MSTL": f"{means['our seconds']:.2f} / {means['their seconds']:.2f}",
    }


def everyday(data_dir: Path | None) -> Table:
    if data_dir is None:
        raise ValueError("this study needs --data-dir")
    with warnings.catch_warnings(action="ignore"):
        development = load_cases(data_dir, "development")
        tuned = _tune_mstl(development)
        _score(development[0], tuned_count=1)  # It warms both up.
        cases = load_cases(data_dir, "held_out")
        scores = pd.DataFrame([_score(case, tuned[case.group]) for case in cases])
    groups = scores.groupby([case.group for case in cases], sort=False)
    return [*(_summarize(str(name), own) for name, own in groups), _summarize("All", scores)]


STUDIES = (everyday,)
