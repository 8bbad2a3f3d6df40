"""The programs that a GPU gets: their shape, and their results when the CPU runs them."""

import re
from functools import partial

import jax
import numpy as np
import pytest
from jax.extend.core import ClosedJaxpr, Jaxpr

from experiments.gpu import audit, programs
from experiments.gpu.programs import FAMILIES
from jaxsurv import core
from jaxsurv.numerics.tuning import CPU, for_gpu, tuned_for
from tests.core.samples import assert_close

SMALL_GPU = for_gpu(2**23)  # on which 200 rows take several strips


def within(step):
    values = jax.tree.leaves(list(step.params.values()))
    return [getattr(v, "jaxpr", v) for v in values if isinstance(v, Jaxpr | ClosedJaxpr)]


def trips(program):
    """How many steps of loops follow each other. A loop of unknown length counts once."""
    total = 0
    for step in program.eqns:
        inner = sum(map(trips, within(step)))
        if step.primitive.name == "scan":
            inner = step.params["length"] * inner + step.params["length"] // step.params["unroll"]
        total += inner + (step.primitive.name == "while")
    return total


def steps(program):
    for step in program.eqns:
        yield step
        for inner in within(step):
            yield from steps(inner)


@pytest.mark.usefixtures("x64")
@pytest.mark.parametrize(
    ("name", "kind", "most"),
    [
        ("Gehan", programs.fit, 10),
        ("Gehan", programs.gradient, 100),
        ("Prentice-Wilcoxon", programs.fit, 40),
        ("recurrent, aft", programs.fit, 100),
        ("recurrent, po", programs.fit, 500),  # mostly binary searches among the deaths
        ("`estimate` on a `pair_sum`", programs.fit, 5000),
    ],
)
def test_a_large_fit_takes_few_trips_and_no_conditional_on_an_h100(name, kind, most):
    family = FAMILIES[name]
    with tuned_for(audit.TUNING):
        program = jax.make_jaxpr(kind(family))(family.simulate(family.large)).jaxpr
    assert 0 < trips(program) <= most
    # A choice between platforms is a conditional too, but is settled before compiling.
    conditionals = [step for step in steps(program) if step.primitive.name == "cond"]
    assert all(step.params.get("branches_platforms") for step in conditionals)


@pytest.mark.usefixtures("x64")
def test_the_same_count_sees_the_many_trips_of_the_cpu():
    with tuned_for(CPU):
        assert trips(jax.make_jaxpr(core.fit_gehan)(programs.clustered(32_768)).jaxpr) > 96**2


FEW_DRAWS = partial(programs.bootstrap, draws=5)
# The log-rank kernel starts from a whole fit under "aft", and the other two terminal models have no
# code of their own that depends on the device. `experiments.gpu` runs all of them.
FITTED = [name for name in FAMILIES if not re.match("recurrent, (aft|shift|ph)", name)]


@pytest.mark.usefixtures("x64")
@pytest.mark.parametrize(
    ("name", "kind"),
    [(name, FEW_DRAWS) for name in FITTED]
    + [(name, programs.gradient) for name in ("Gehan", "`estimate` on a `pair_sum`")],
    ids=lambda value: value if isinstance(value, str) else getattr(value, "__name__", "bootstrap"),
)
def test_a_program_for_a_gpu_gives_the_results_of_the_cpu_and_lowers_for_cuda(name, kind):
    family = FAMILIES[name]
    program, data = jax.jit(kind(family)), family.simulate(200)
    with tuned_for(CPU):
        wanted = program(data)
    with tuned_for(SMALL_GPU):
        traced = program.trace(data)
        found = traced.lower().compile()(data)
        module = traced.lower(lowering_platforms=("cuda",)).as_text()
    for key, array in wanted.items():
        assert_close(1.0 * found[key], 1.0 * array, 1e-9)
    assert wanted.get("converged", True)
    calls = set(re.findall(r"custom_call @(\w+)", module))
    assert calls
    assert all(call.startswith("cu") for call in calls), calls  # so none is to the host
    assert not any("orgqr" in call for call in calls)  # which would loop over a batch


@pytest.mark.parametrize(
    "name", ["Gehan", "Cox", "additive hazards", "trend in gaps", "`estimate` on a `pair_sum`"]
)
def test_every_product_in_float32_asks_for_full_precision(name):
    family = FAMILIES[name]
    data = family.simulate(30)

    @jax.jit  # so that the rules of the derivative are traced after the fit has returned
    def first(weight):
        return family.fit(data._replace(weight=weight), dtype="float32").coef[0]

    with tuned_for(SMALL_GPU):
        program = jax.make_jaxpr(jax.value_and_grad(first))(np.float32(data.weight)).jaxpr
    products = [step for step in steps(program) if step.primitive.name == "dot_general"]
    assert {step.params["precision"] for step in products} == {(jax.lax.Precision.HIGHEST,) * 2}


def test_the_audit_counts_loops_by_their_length_and_conditionals_by_their_longer_branch():
    text = """
%short (p: f64[]) -> f64[] {
  ROOT %p = f64[] parameter(0)
}
%long (p: f64[]) -> f64[] {
  %p = f64[] parameter(0)
  %a = f64[2]{0} fusion(%p), kind=kLoop, calls=%short
  ROOT %b = (f64[], s8[4]{0}) custom-call(%a), custom_call_target="gemm"
}
%turn (p: f64[]) -> f64[] {
  ROOT %c = f64[] conditional(%i, %p, %p), branch_computations={%short, %long}
}
ENTRY %main (p: f64[]) -> f64[] {
  %w = f64[] while(%p), condition=%short, body=%turn, backend_config={"known_trip_count":{"n":"7"}}
  ROOT %v = f64[] while(%w), condition=%short, body=%long
}
"""
    assert audit.count(text) == (7 * 2 + 2, 7 + 1)
