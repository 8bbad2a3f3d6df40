from jaxsurv.numerics.risk_sets import Ranking as Ranking  # moved
from jaxsurv.numerics.risk_sets import rank as rank  # moved
