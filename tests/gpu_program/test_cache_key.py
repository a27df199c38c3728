"""A step with cuDNN's attention on several GPUs must be found in the compilation cache again."""

import os
import subprocess
import sys
from pathlib import Path

import pytest

KEYS_OF_TWO_TRACES = """
from benchmarks import gpu_program
import jax, numpy as np
from jax._src import compiler
from cosda_jax import devices
from cosda_jax.kernels.attention import self_attention

devices.enable_compilation_cache()
mesh, programs = gpu_program.a100_mesh(2), []
x = jax.ShapeDtypeStruct((2, 64, 2, 64), jax.numpy.bfloat16, sharding=devices.batch_sharded(mesh))
for scale in 1, 1, 2:
    jax.clear_caches()
    with gpu_program.cudnn_attention():
        gradient = jax.grad(lambda x: self_attention(x, x, scale * x).sum())
        programs.append(jax.jit(gradient).lower(x))
    options, module = compiler.get_compile_options(1, 2), programs[-1].compiler_ir()
    cpu = jax.devices()[0]
    print(compiler._get_cache_key(options, cpu.client, module, np.array([cpu])))
assert programs[0].as_text() != programs[1].as_text(), "the address is gone, and so is the need"
"""


@pytest.mark.slow
def test_only_another_program_gets_another_key(tmp_path):
    environment = os.environ | {"JAX_COMPILATION_CACHE_DIR": str(tmp_path)}
    command, root = (sys.executable, "-c", KEYS_OF_TWO_TRACES), Path(__file__).parents[2]
    result = subprocess.run(command, capture_output=True, text=True, env=environment, cwd=root)
    assert result.returncode == 0, result.stderr
    first, again, other = result.stdout.split()
    assert first == again != other
