from jaxsurv.core.aft.equations import RankData as RankData  # noqa: F401  # moved
from jaxsurv.core.aft.equations import RankEquation as RankEquation  # noqa: F401  # moved
from jaxsurv.core.aft.equations import Repeats as Repeats  # noqa: F401  # moved
