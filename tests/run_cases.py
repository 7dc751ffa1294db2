"""Backends and payloads that misbehave on cue, for the tests of runs. Workers import them too."""

import itertools
import os
import subprocess
import sys
import time
from pathlib import Path

import numpy as np

from cumsample import CumulantTable, Mixture, Sampler
from cumsample.backend import Backend
from cumsample.backends.numpy import NumpyBackend
from cumsample.method import Kernel

COMMAND = [sys.executable, "-m", "cumsample"]
ENVIRONMENT = os.environ | {"PYTHONPATH": str(Path(__file__).parent), "OPENBLAS_NUM_THREADS": "1"}


def weak_table(n_bits=11, seed=0, strength=0.03):
    generator = np.random.default_rng(seed)
    pairs = generator.normal(0, strength, n_bits * (n_bits - 1) // 2)
    return CumulantTable([generator.uniform(-0.5, 0.5, n_bits), pairs])


class Rigged(NumpyBackend):
    """The reference backend, which calls `before_call(number)` and may round otherwise."""

    def __init__(self, before_call=None, processor="first", nudge=0.0):
        self.before_call, self.processor, self.nudge = before_call, processor, nudge

    @property
    def methods(self):
        return NumpyBackend().methods

    def versions(self):
        return {"processor": os.environ.get("RIGGED_PROCESSOR", self.processor)}

    def compile(self, model):
        kernel, numbers = NumpyBackend().compile(model), itertools.count()
        draw = kernel.draw

        def rigged_draw(uniforms):
            if self.before_call:
                self.before_call(next(numbers))
            return draw(uniforms + np.float32(self.nudge))

        kernel.draw = rigged_draw
        kernel.width = kernel.shots_per_call = 128
        return kernel


def rigged(source, method="cavity", order=2, **options):
    return Sampler(source, method, order, Rigged(**options), threads=1)


def interrupt_at(call):
    def before_call(number):
        if number == call:
            raise KeyboardInterrupt

    return before_call


class Coins(Backend, Kernel):
    """Fair bits at once, for runs that must be long."""

    name, methods = "coins", ("cavity", "window")
    width, shots_per_call = 64, 4096

    def compile(self, model):
        return self

    def draw(self, uniforms):
        return (uniforms >= 0.5).view(np.uint8), np.zeros(len(uniforms), bool)


class Tilt(Mixture):
    """A mixture that cannot be saved. Each process that unpickles it leaves a line in `log`."""

    n_bits, n_hidden = 5, 1

    def __init__(self, log=None, n_weights=5):
        self.log = log
        self.weights = np.linspace(0.2, 0.7, n_weights)

    def __setstate__(self, state):
        self.__dict__.update(state)
        if self.log:
            owner = self.weights
            while owner is not None and not isinstance(owner, np.memmap):
                owner = getattr(owner, "base", getattr(owner, "obj", None))
            with self.log.open("a") as log:
                print(os.getpid(), "sent" if owner is None else "mapped", file=log)

    def fill_cumulants(self, hidden, arrays):
        picks = np.linspace(0, len(self.weights) - 1, self.n_bits).astype(int)
        arrays[0][:] = self.weights[picks, None] * np.tanh(hidden)
        arrays[1][:] = 0


def wait_for(condition, seconds=120):
    deadline = time.monotonic() + seconds
    while not condition():
        assert time.monotonic() < deadline, "the condition never came true"
        time.sleep(0.01)


def has_checkpoint(output):
    log = Path(f"{output}.partial/run.checkpoints")
    return log.exists() and log.read_bytes().count(b"\n") >= 2


def start(words, **options):
    """The command in a session of its own, so that a signal can reach it as from a terminal."""
    options |= {"env": ENVIRONMENT, "text": True, "start_new_session": True}
    return subprocess.Popen([*COMMAND, *map(str, words)], **{"stderr": subprocess.PIPE} | options)


def result_bytes(output):
    return Path(output).read_bytes(), Path(f"{output}.record.json").read_bytes()
