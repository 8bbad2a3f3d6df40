from jaxsurv.study.executors import look_at_devices as look_at_devices  # moved
