from jaxsurv.study.replicates import select as select  # moved
