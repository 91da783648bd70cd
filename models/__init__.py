"""Forecasting networks: (batch, lookback, channels) -> (batch, horizon, channels)."""

from kanops.models.cyclekan import CycleKAN
from kanops.models.itfkan import ITFKAN
from kanops.models.mmk import MMK
from kanops.models.revin import RevIN
from kanops.models.rmok import RMoK
from kanops.models.timekan import TimeKAN
from kanops.models.tkan import MTKAN, TKAN

__all__ = ["ITFKAN", "MMK", "MTKAN", "TKAN", "CycleKAN", "RMoK", "RevIN", "TimeKAN"]
