from jaxsurv.core.aft.equations import gehan_by_pairs as pair_score  # noqa: F401  # moved
from jaxsurv.core.aft.fit import gehan_loss as gehan_loss  # moved
