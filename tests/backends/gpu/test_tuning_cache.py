import pytest
from support.stand_in_gpu import call_of

import kanops
from kanops.backends.gpu import tuning_cache


def test_saved_winners_override_the_model_near_their_case_on_their_device(gpu):
    chooser, near, far = gpu()["gpu"], call_of(8192, 256, 200), call_of(1 << 20, 1024, 1024)
    winner = tuning_cache.Measurement(True, "float32", (4096, 1, 256, 256, 8), "triton")
    tuning_cache.save("T4", [winner])
    assert chooser.rank(near)[0] == "gemm"
    tuning_cache.save("A100", [winner])
    assert [chooser.rank(call)[0] for call in (near, far)] == ["triton", "gemm"]
    assert tuning_cache.look_up("T4", *winner[:3]) == "triton"


@pytest.mark.parametrize("text", ["", "[1]", '{"A100": [{"sizes": 0}]}'])
def test_a_damaged_file_of_winners_is_named_and_ignored(gpu, text):
    tuning_cache.path().write_text(text)
    with pytest.warns(kanops.FallbackWarning, match="damaged"):
        assert gpu()["gpu"].rank(call_of(4096, 256, 256))[0] == "gemm"
