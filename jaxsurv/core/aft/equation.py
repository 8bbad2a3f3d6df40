from jaxsurv.core.aft.equations import RankData as RankData  # moved
from jaxsurv.core.aft.equations import RankEquation as RankEquation  # moved
from jaxsurv.core.aft.equations import Repeats as Repeats  # moved
