"""Published MSE and MAE at look-back 96, for the horizons 96, 192, 336 and 720."""

_TABLES = {
    # Han et al., "Are KANs Effective for Multivariate Time Series Forecasting?", Table 3 (MoK).
    "rmok": """
        ETTh1    .382 .396  .430 .426  .468 .443  .450 .458
        ETTm1    .326 .360  .367 .382  .400 .404  .462 .439
        Weather  .175 .225  .224 .267  .284 .308  .366 .358""",
    # The same paper, Table 2.
    "mmk": """
        ETTh1    .374 .397  .419 .429  .461 .450  .474 .467
        ETTh2    .301 .353  .379 .405  .432 .446  .446 .463
        ETTm1    .320 .358  .364 .383  .395 .405  .457 .440
        ETTm2    .176 .261  .240 .302  .299 .342  .397 .401
        Weather  .164 .210  .210 .251  .265 .290  .343 .342""",
    # Liang et al., "iTFKAN", Table 6.
    "itfkan": """
        ETTh1    .385 .404  .434 .436  .466 .451  .451 .467
        ETTh2    .278 .334  .350 .382  .396 .420  .414 .440
        ETTm1    .317 .360  .357 .379  .389 .401  .456 .440
        ETTm2    .174 .257  .238 .301  .299 .340  .394 .398
        Weather  .162 .207  .209 .251  .264 .290  .341 .341
        Exchange .088 .200  .173 .295  .350 .430  .811 .676""",
    # "TimeKAN: A Transparent KAN-based Approach", Table 1. Weather is from Table 8, which has
    # every horizon; at 96, Table 1 prints .155.
    "timekan": """
        ETTh1    .376 .395  .419 .426  .449 .450  .464 .475
        ETTh2    .282 .342  .365 .391  .407 .427  .415 .448
        ETTm1    .310 .356  .350 .384  .368 .401  .433 .440
        ETTm2    .176 .266  .249 .321  .313 .356  .410 .418
        Weather  .153 .217  .201 .267  .256 .310  .326 .361
        Exchange .081 .200  .179 .300  .351 .424  .892 .708""",
}


def _cells(table: str) -> dict[tuple[str, int], tuple[float, float]]:
    return {
        (dataset, horizon): (float(mse), float(mae))
        for dataset, *values in map(str.split, table.strip().splitlines())
        for horizon, mse, mae in zip((96, 192, 336, 720), values[::2], values[1::2], strict=False)
    }


LONG_TERM = {model: _cells(table) for model, table in _TABLES.items()}

# Means over the horizons: the best MSE and the best MAE of the four papers.
BEST = {
    "ETTh1": (0.427, 0.431),
    "ETTh2": (0.360, 0.394),
    "ETTm1": (0.365, 0.395),
    "ETTm2": (0.274, 0.324),
    "Weather": (0.234, 0.272),
    "Exchange": (0.355, 0.400),
}
# OLinear (arXiv 2505.08550), from a transcription of its table.
OLINEAR = {
    "ETTh1": (0.424, 0.424),
    "ETTh2": (0.367, 0.388),
    "ETTm1": (0.374, 0.377),
    "ETTm2": (0.270, 0.313),
    "Weather": (0.237, 0.260),
}
# iTFKAN's Table 7: sMAPE, MASE and OWA.
M4 = {
    "M4-Yearly": (13.34, 3.00, 0.79),
    "M4-Weekly": (10.40, 2.98, 1.10),
    "M4-Hourly": (17.90, 2.98, 1.11),
}
# iTFKAN's Table 2: the edges that its pruning leaves on ETTh1.
ITFKAN_PRESERVED = {
    "trend_kan.first": 447,
    "trend_kan.second": 116,
    "seasonal_kan.first": 1630,
    "seasonal_kan.second": 224,
    "tf_kan.kan": 1287,
}
