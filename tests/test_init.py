import subprocess
import sys


def test_import_changes_nothing_and_needs_only_torch():
    code = """
import sys, warnings, torch
state = lambda: (torch.get_default_dtype(), torch.get_num_threads(), torch.get_rng_state().tolist(),
                 torch.is_grad_enabled(), warnings.filters[:], float(torch.tensor(1e-30) * 1e-10))
before, loaded = state(), set(sys.modules)
import kanops, kanops.models
assert state() == before
new = {name.split(".")[0] for name in set(sys.modules) - loaded} - sys.stdlib_module_names
assert new <= {"kanops", "torch"}, new
"""
    subprocess.run([sys.executable, "-c", code], check=True)
