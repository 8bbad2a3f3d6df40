from jaxsurv.numerics.risk_sets import running as running  # moved
from jaxsurv.numerics.tuning import walk as walk  # moved
