"""Several devices and several processes.

JAX fixes its devices at start-up, so each test runs a script.
"""

import json
import os
import socket
import subprocess
import sys
from pathlib import Path

import jax
import pytest
from support import LOG_EVIDENCE, assert_close

SCRIPT = str(Path(__file__).parents[1] / "on_devices.py")


def start(*arguments):
    environment = os.environ | {
        "JAX_PLATFORMS": "cpu",
        "JAX_COMPILATION_CACHE_DIR": jax.config.jax_compilation_cache_dir,
        "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0",
    }
    return subprocess.Popen(
        [sys.executable, SCRIPT, *arguments], stdout=subprocess.PIPE, text=True, env=environment
    )


def outputs(processes):
    try:
        texts = [process.communicate(timeout=600)[0] for process in processes]
    finally:
        for process in processes:
            process.kill()
    assert [process.returncode for process in processes] == [0] * len(processes)
    return [json.loads(text.splitlines()[-1]) for text in texts]


def assert_agrees(figures):
    for mean, error, evidence in figures.values():
        assert_close(mean, 1, error)
        if evidence:
            assert_close(evidence[0], LOG_EVIDENCE, evidence[1])


@pytest.mark.slow
@pytest.mark.parametrize("part", ["usual", pytest.param("others", marks=pytest.mark.study)])
def test_three_devices(part):
    (figures,) = outputs([start(part)])
    others = {"rejection", "metropolis", "smc", "adaptive_rejection", "inverse_transform"}
    names = {"usual": {"importance", "sir", "hmc"}, "others": others | {"kernel", "HMC"}}
    assert figures.keys() == names[part]
    assert_agrees(figures)


@pytest.mark.slow
@pytest.mark.study
def test_two_processes():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    first, second = outputs([start(f"127.0.0.1:{port}", str(rank)) for rank in range(2)])
    assert first == second and first.keys() == {"importance", "metropolis"}
    assert_agrees(first)
