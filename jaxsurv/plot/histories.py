from jaxsurv.plot.curves import draw_events as draw_events  # moved
