from jaxsurv.core.hypotheses import null_paths as null_paths  # moved
from jaxsurv.core.hypotheses import supremum_test as supremum_test  # moved
