"""Settings and fixtures for all tests."""

import os
import subprocess
import sys
from pathlib import Path

import pytest
from hypothesis import HealthCheck, settings

os.environ["ORT_DISABLE_TELEMETRY"] = "1"

# The same examples on every run, and no verdict that depends on how busy the machine is.
settings.register_profile(
    "vbd",
    derandomize=True,
    database=None,
    deadline=None,
    max_examples=50,
    suppress_health_check=[HealthCheck.too_slow, HealthCheck.function_scoped_fixture],
)
settings.load_profile("vbd")

ROOT = Path(__file__).parent.parent


@pytest.fixture(scope="session")
def vbd():
    """Run `vbd ARGUMENTS` in a new process. `without` names modules to treat as not installed."""

    def run(*arguments, without=(), env=None, **options):
        program = f"import sys; sys.modules.update(dict.fromkeys({list(without)})); "
        program += "sys.argv[0] = 'vbd'; import cli; cli.main()"
        return subprocess.run(
            [sys.executable, "-c", program, *map(str, arguments)],
            env={**os.environ, "PYTHONPATH": str(ROOT), **(env or {})},
            **{"capture_output": True, "text": True, "timeout": 600, **options},
        )

    return run
