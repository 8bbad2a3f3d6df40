from jaxsurv.plot.curves import draw_check as draw_check  # moved
from jaxsurv.plot.curves import draw_curves as draw_curves  # moved
