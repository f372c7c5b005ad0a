# The filter of a stream, a step at a time.

cdef class Stream:
    """A step writes one row of `rows`, and reads the other. A row has the filtered mean, variances
    and covariances, and then what the kernel keeps."""

    cdef Plan plan
    cdef double[:, ::1] rows
    cdef ssf_int n_moments
    cdef bint is_busy
    cdef readonly ssf_int time
    cdef readonly double loglik

    def __cinit__(self, Plan plan not None):
        self.plan, self.n_moments = plan, plan.m * (plan.m + 2)
        self.rows = np.zeros((2, self.n_moments + ssf_tracked_size(plan.m, plan.N)))

    def step(self, y, delta, phi, omega, bint is_checked=False):
        """Returns False, with nothing changed, if an argument needs reading or checking."""
        cdef ssf_int m = self.plan.m, total = m + self.plan.N
        cdef double value
        cdef double *row = &self.rows[(self.time + 1) % 2, 0]
        cdef ssf_outcome outcome
        cdef ssf_step step
        if isinstance(y, float) and self.plan.N == 1:
            value, step.y = y, &value
        elif y is None or not point_at(y, &step.y, self.plan.N, 0):
            return False
        if not (point_at(delta, &step.delta, total, 0) and point_at(phi, &step.phi, total, m)
                and point_at(omega, &step.omega, total, total)):
            return False
        if self.is_busy:
            raise RuntimeError("a tracker takes one step at a time; another thread is in one")
        step.time, step.is_checked = self.time, is_checked
        step.before = &self.rows[self.time % 2, self.n_moments] if self.time > 0 else NULL
        step.filtered, step.after = ssf_moments(row, row + m, row + 2 * m), row + self.n_moments
        cdef Job job = self.plan.job(TRACK, &step)
        job.system, self.is_busy = &self.plan.system, True
        try:
            if self.plan.run(&job, &outcome) == SSF_NOT_ALLOWED:
                return False
        finally:
            self.is_busy = False
        self.time, self.loglik = self.time + 1, ssf_loglik(&outcome)
        return True

    def filtered(self, bint cov):
        """A copy of the mean or the covariance after the last step."""
        cdef ssf_int m = self.plan.m
        array = np.empty((m, m)) if cov else np.empty(m)
        memcpy(memory_of(array), &self.rows[self.time % 2, 2 * m * cov], m * (m if cov else 1) * sizeof(double))
        return array

    def saved(self):
        return self.time, self.loglik, np.array(self.rows[self.time % 2])

    def restore(self, ssf_int time, double loglik, const double[::1] row):
        cdef ssf_int m = self.plan.m
        require(time >= 0 and row.shape[0] == self.rows.shape[1])
        require(ssf_is_tracked_state(&row[self.n_moments], m))
        self.time, self.loglik = time, loglik
        self.rows[time % 2, :] = row
