"""Designs and estimators that compile in no time, in a module that workers can import."""

import os
import signal
import time
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
from pydantic import Field

from jaxsurv import study


class Uniform(study.Design):
    n: int = Field(ge=1)
    centre: float = 2.0

    def truth(self):
        return {"mu": self.centre}

    def simulate(self, key):
        return self.centre - 0.5 + jax.random.uniform(key, (self.n,))

    def describe(self, data):
        return {"smallest": data.min()}


class Mean(study.Estimator):
    host: bool = False
    fail_above: float = 1e9

    def on_host(self):
        return self.host

    def fit(self, data, key):
        mean, se = data.mean(), data.std(ddof=1) / len(data) ** 0.5
        return study.Outcome(mean, se, mean <= self.fail_above)


class First(study.Estimator):
    """The first value of the data as it is, and a draw from the key."""

    host: bool = False

    def on_host(self):
        return self.host

    def fit(self, data, key):
        return study.Outcome(data[0], jax.random.uniform(key))


class Fatal(Mean):
    """Kills its process at one fit, once; `folder` records the process of every fit."""

    folder: str
    at: int
    whole_run: bool = False

    def fit(self, data, key):
        folder = Path(self.folder)
        (folder / f"{os.getpid()}-{time.time_ns()}").touch()
        if len(list(folder.iterdir())) >= self.at:
            try:
                (folder / "killed").touch(exist_ok=False)
                os.kill(os.getppid() if self.whole_run else os.getpid(), signal.SIGKILL)
            except FileExistsError:
                pass
        return super().fit(data, key)


class Waits(study.RaggedDesign):
    """Uniform draws up to and including the first one above 0.9: ten rows on average."""

    start: int

    def truth(self):
        return {"rows": 10.0}

    def capacity(self):
        return self.start

    def simulate_rows(self, key, capacity):
        draws = jax.random.uniform(key, (capacity,))
        return draws, jnp.where((draws > 0.9).any(), jnp.argmax(draws > 0.9) + 1, capacity)


class Count(study.Estimator):
    def padded_size(self, rows):
        return int(np.ceil(rows / 32)) * 32

    def fit(self, data, key):
        return study.Outcome((data > 0).sum(), statistics={"ended": (data > 0.9).sum()})


DESIGNS = {"uniform": Uniform, "waits": Waits}
ESTIMATORS = {"mean": Mean, "first": First, "fatal": Fatal, "count": Count}


def config(**keys):
    return {
        "seed": 7,
        "replicates": 30,
        "design": {"name": "uniform"},
        "grid": {"n": 5},
        "methods": {"mean": {"estimator": "mean"}},
    } | keys


def run(source, out=None, **options):
    defaults = {"designs": DESIGNS, "estimators": ESTIMATORS, "progress": False}
    return study.run(source, out, **defaults | options)


def values(results):
    """The summary's values by method, parameter and statistic, for a study of one cell."""
    return results.summary().set_index(["method", "parameter", "statistic"])["value"].to_dict()
