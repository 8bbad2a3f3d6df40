from jaxsurv.study.parts import Selecting as Selecting  # moved
from jaxsurv.study.parts import all_rows as all_rows  # moved
from jaxsurv.study.parts import cut as cut  # moved
from jaxsurv.study.parts import kept as kept  # moved
