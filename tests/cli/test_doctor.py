import pytest
from support.stand_in_gpu import WrongOutput

from kanops.backends.cpu import CpuBackend
from kanops.cli import doctor


@pytest.mark.parametrize("kind", [CpuBackend, WrongOutput])
def test_doctor(gpu, capsys, kind):
    gpu(cpu=kind)
    assert doctor.examine() == (kind is CpuBackend)
    printed = capsys.readouterr().out
    assert "cuda: not usable" in printed and ("FAILED" in printed) == (kind is WrongOutput)
