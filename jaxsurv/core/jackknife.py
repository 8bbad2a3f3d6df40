from jaxsurv.core import resampling


def jackknife(problem, root, refit, variance, n, *options):  # type: ignore  # to be deleted
    if variance != "jackknife":
        return root, {}
    return resampling.jackknife(
        problem, root, refit, resampling.Variance(variance, n, None, *options)
    )
