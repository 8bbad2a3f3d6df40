"""What plugs into a study: a design makes the data, and an estimator fits them."""

from abc import abstractmethod
from collections.abc import Mapping
from typing import Any, NamedTuple

from jax import Array
from pydantic import BaseModel, ConfigDict

PyTree = Any


class Part(BaseModel):
    """Checked settings that never change, so that they can key a compiled program."""

    model_config = ConfigDict(frozen=True, strict=True, extra="forbid", allow_inf_nan=False)

    def __hash__(self) -> int:
        return hash((type(self), self.model_dump_json()))  # a list among the fields has no hash


class Design(Part):
    """A way to simulate data: a pydantic model whose fields are the settings of one cell."""

    @abstractmethod
    def truth(self) -> dict[str, float]:
        """The parameters' names and true values, in the order of their estimates."""

    @abstractmethod
    def simulate(self, key: Array) -> PyTree:
        """Draw one data set, as a pytree of arrays. It runs under ``jit`` and ``vmap``."""

    def describe(self, data: PyTree) -> dict[str, float]:
        """Figures of one data set, in NumPy. Their means are reported as the method "data"."""
        return {}


class RaggedDesign(Design):
    """A design whose number of rows is random. No data set is ever cut short."""

    @abstractmethod
    def capacity(self) -> int:
        """A number of rows that most data sets stay below. It bears on speed alone."""

    @abstractmethod
    def simulate_rows(self, key: Array, capacity: int) -> tuple[PyTree, Array]:
        """Draw the first `capacity` rows of a data set, and say how many of them belong to it.

        A data set that fills its capacity is drawn again with twice as much, and must then begin
        with the same rows. JAX's vectors of random numbers have that property; its matrices do not.
        """

    def simulate(self, key: Array) -> PyTree:
        """Refuse: no one shape holds every data set."""
        raise TypeError("a ragged design is drawn by simulate_rows")


class Outcome(NamedTuple):
    """One fit. It has failed unless it converged with finite `coef` and `se`.

    Attributes
    ----------
    coef : (p,) array
    se : (p,) array, optional
        Without it the summary has no mean standard error and no coverage.
    converged : bool
    statistics : dict of scalars, optional
        Other figures of the fit, whose means over the successful fits are reported.
    """

    coef: Any
    se: Any = None
    converged: Any = True
    statistics: Mapping[str, Any] | None = None


class Estimator(Part):
    """A way to fit data: a pydantic model whose fields are the options of one method."""

    @abstractmethod
    def fit(self, data: PyTree, key: Array) -> Outcome:
        """Fit one data set, with `key` for any resampling."""

    def on_host(self) -> bool:
        """If true, `fit` gets NumPy arrays in a worker process, and no ``jit`` or ``vmap``."""
        return False

    def prepare(self, data: PyTree) -> PyTree:
        """Choose or change the rows of one data set before it is padded, in NumPy.

        On a GPU, an estimator that has this method costs each data set a trip to the host and back.
        """
        return data

    def padded_size(self, rows: int) -> int:
        """To how many rows to fill up the data with zeros, which `fit` must then ignore.

        Each size compiles once, so an estimator of ragged data should round up to a few.
        """
        return rows

    def truth(self, design: Design) -> dict[str, float]:
        """The parameters that `fit` estimates, with their true values: by default, all."""
        return design.truth()

    def chunk_size(self) -> int:
        """How many replicates a CPU should fit between two saves. A GPU fits many times more."""
        return 100


class Description(Estimator):
    """The method "data": it estimates nothing, and reports what the design says of its data."""

    def fit(self, data: PyTree, key: Array) -> Outcome:
        """Refuse: the figures come from `Design.describe`."""
        raise TypeError("the data are described, not fitted")

    def truth(self, design: Design) -> dict[str, float]:
        """No parameters."""
        return {}
