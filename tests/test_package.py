import ast
import json
import subprocess
import sys
from pathlib import Path

import pytest

import diffchain as dc

PACKAGE = Path(dc.__file__).parent

# Each may import those in earlier rows, and none in its own.
LAYERS = [
    ["__version__", "_base"],
    ["status", "batch", "compiled"],
    ["special"],
    ["particles"],
    ["coupling"],
    ["modes"],
    ["infinite"],
    ["semi_infinite", "finite"],
    ["fields", "resonance"],
    ["design"],
    ["circuit", "io", "plot"],
    ["spec", "parallel"],
    ["jobs"],
    ["cli"],
    ["_api"],
    ["__init__", "__main__"],
]
RANK = {layer: rank for rank, row in enumerate(LAYERS) for layer in row}


def imports(path):
    for node in ast.walk(ast.parse(path.read_text("utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            assert node.level == 0, f"{path} has a relative import."
            yield from (f"{node.module}.{alias.name}" for alias in node.names)


def test_imports_point_to_earlier_layers_only():
    faults = []
    for path in PACKAGE.rglob("*.py"):
        own = path.relative_to(PACKAGE).parts[0].removesuffix(".py")
        for name in imports(path):
            top, layer, *_ = [*name.split("."), "__init__"]
            upward = top == "diffchain" and layer != own and RANK.get(layer, 99) >= RANK[own]
            if upward or (name.startswith("jax._")):
                faults.append(f"{path.relative_to(PACKAGE)} imports {name}")
    assert not faults


def run(code):
    result = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
    assert result.returncode == 0, result.stderr
    return json.loads(result.stdout)


def test_importing_changes_no_setting_and_loads_no_heavy_library():
    changed, loaded = run(
        "import json, sys, jax\n"
        "before = dict(jax.config.values)\n"
        "from diffchain import *\n"
        "changed = [key for key, value in before.items() if jax.config.values[key] != value]\n"
        "jax.config.update('jax_num_cpu_devices', 2)\n"  # This fails once a backend has started.
        "print(json.dumps([changed, list(sys.modules)]))"
    )
    heavy = {
        "matplotlib",
        "xarray",
        "h5py",
        "h5netcdf",
        "yaml",
        "pydantic",
        "typer",
        "rich",
    }
    assert changed == [] and not heavy & set(loaded)


@pytest.mark.slow
def test_setup_starts_no_device():
    """Several hosts can be joined after it, and the count of CPU devices set."""
    assert run(
        "import json, jax, diffchain as dc\n"
        "dc.setup()\n"
        "jax.config.update('jax_num_cpu_devices', 2)\n"
        "print(json.dumps([len(jax.devices('cpu')), dc.Host().kd(1, 1).dtype.name]))"
    ) == [2, "float64"]


def test_a_name_loads_only_its_own_layers_and_is_the_one_that_a_type_checker_sees():
    from diffchain import _api

    assert all(getattr(dc, name) is getattr(_api, name) for name in dc.__all__)
    code = "import json, sys, diffchain as dc; dc.reflection; print(json.dumps(list(sys.modules)))"
    loaded = set(run(code))
    assert "diffchain.modes" in loaded and not {"diffchain.design", "optax"} & loaded


def test_the_command_line_starts_without_jax():
    loaded = run("import json, sys, diffchain.cli.commands; print(json.dumps(list(sys.modules)))")
    assert "typer" in loaded and not {"jax", "numpy"} & set(loaded)


def test_float32_warns_once_with_the_line_to_type():
    messages, power, status = run(
        "import json, warnings, jax, diffchain as dc\n"
        "jax.config.update('jax_enable_x64', False)\n"
        "chain = dc.Chain(dc.Particle(1.5021800884153, 0.51565217211868), 1.82415057305214)\n"
        "with warnings.catch_warnings(record=True) as caught:\n"
        "    warnings.simplefilter('always')\n"
        "    dc.reflection(chain)\n"
        "    result = dc.reflection(chain)\n"
        "print(json.dumps([[str(w.message) for w in caught], result.power[0, 0].item(),"
        " result.status.item()]))"
    )
    assert len(messages) == 1 and 'jax.config.update("jax_enable_x64", True)' in messages[0]
    assert status == 0 and abs(power - 0.0997039032) < 1e-4


def test_every_public_name_is_documented():
    assert not [name for name in dc.__all__ if not getattr(dc, name).__doc__]
