import torch
from scipy.interpolate import CubicHermiteSpline

from kanops.reference.tables import Tables, look_up, tile


def test_a_curve_is_hermites_cubic():
    taps = torch.randint(-9000, 9000, (1, 1, 6, 1, 2), dtype=torch.int16)
    ranges = torch.tensor([[[-1.0], [2.0]]], dtype=torch.float64)
    scales = torch.tensor([[[0.01], [3.0]]], dtype=torch.float64)
    x = torch.linspace(-1, 1.5, 101, dtype=torch.float64)
    y = look_up(x.view(-1, 1, 1), Tables(tile(taps), ranges, scales, torch.zeros(1, 1, 1)))

    values, handles = taps.view(6, 2).double().T
    width = 0.5
    curve = CubicHermiteSpline(-1 + width * torch.arange(6), values, 3 * handles / width)
    torch.testing.assert_close(y.flatten(), 3 + 0.01 * torch.from_numpy(curve(x)))
