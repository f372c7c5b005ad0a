# Forecasts from several origins, and the quantiles of averaged ones.

cdef class Rolling:
    """Room for forecasts from the origins (k, J) of k samples; what no job writes stays NaN.

    `moments` is (2, k, J * (steps - skipped), N), and `cov` is (k, J, N, steps, steps).
    """

    cdef readonly object moments, cov
    cdef object origins
    cdef ssf_rolling first
    cdef ssf_int count, N

    def __cinit__(self, origins, ssf_int N, ssf_int steps, ssf_int skipped=0, bint cov=False):
        k, J = origins.shape
        require(0 <= skipped < steps and N > 0)
        check_bytes(8 * k * J * N * (2 * int(steps - skipped) + cov * int(steps) ** 2), "the forecasts")
        self.origins, self.count, self.N = np.array(origins, np.intp, order="C"), k, N
        self.moments = np.full((2, k, J * (steps - skipped), N), np.nan)
        self.cov = np.full((k, J, N, steps, steps), np.nan) if cov else None
        self.first = ssf_rolling(
            origins=<ssf_int *> memory_of(self.origins), n_origins=J, steps=steps, skipped=skipped,
            of_signal=False, mean=<double *> memory_of(self.moments[0]),
            var=<double *> memory_of(self.moments[1]), cov=NULL)
        if cov:
            self.first.cov = <double *> memory_of(self.cov)

    cdef ssf_rolling of_sample(self, ssf_int i) noexcept nogil:
        cdef ssf_rolling own = self.first
        cdef ssf_int before = i * own.n_origins
        own.origins += before
        own.mean += before * (own.steps - own.skipped) * self.N
        own.var += before * (own.steps - own.skipped) * self.N
        if own.cov:
            own.cov += before * self.N * own.steps * own.steps
        return own


def mixture_quantiles(mean, sd, weight, in_logs, const ssf_int[::1] bounds, ceiling,
                      double probability, double score):
    """One for each series and time. The members of series i are the rows bounds[i]:bounds[i + 1]."""
    cdef ssf_int k = bounds.shape[0] - 1
    shape = n_members, n_times = mean.shape
    require(k >= 0 and bounds[0] == 0 and bounds[k] == n_members and (np.diff(bounds) >= 0).all())
    require(not any([own is None for own in (sd, weight, in_logs, ceiling)]))
    cdef ssf_mixture mixture = ssf_mixture(
        n_series=k, n_times=n_times, bounds=&bounds[0], mean=<double *> address(mean, float64, shape),
        sd=<double *> address(sd, float64, shape), weight=<double *> address(weight, float64, shape),
        in_logs=<uint8_t *> address(in_logs, np.bool_, (n_members,)),
        ceiling=<double *> address(ceiling, float64, (k, n_times)))
    found = np.empty((k, n_times))
    cdef double *out = <double *> memory_of(found)
    with nogil:
        ssf_mixture_quantiles(&mixture, probability, score, out)
    return found
