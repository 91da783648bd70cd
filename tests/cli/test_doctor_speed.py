import torch

from kanops import backends
from kanops.backends.gpu import costs, tuning_cache
from kanops.cli import doctor_speed


def test_doctor_times_the_back_ends_and_saves_the_winner(capsys, tmp_path, monkeypatch):
    backends.load("cpu")  # one of the timed columns
    monkeypatch.setenv("KANOPS_CACHE", str(tmp_path))
    monkeypatch.setattr(doctor_speed, "CASES", [doctor_speed.Case(8, 3, 2, 5)])
    monkeypatch.setattr(doctor_speed, "_COMPILING_SECONDS", 0)
    monkeypatch.setattr(costs, "GPU_BACKENDS", ("plain",))
    doctor_speed.report(device := torch.device("cpu"), save=True)
    (line,) = [line for line in capsys.readouterr().out.splitlines() if "grid 5" in line]
    assert sum(bool(cell.strip()) for cell in line.split("|")) == 5
    assert (
        tuning_cache.look_up(doctor_speed.device_name(device), True, "float32", (8, 1, 3, 2, 8))
        == "plain"
    )


def test_a_time_is_that_of_one_call(monkeypatch):
    clock = [0.0]
    monkeypatch.setattr(doctor_speed.time, "perf_counter", lambda: clock[0])

    def step():
        clock[0] += 0.5

    assert doctor_speed._time_step(step, torch.device("cpu"), calls=4) == 0.5
