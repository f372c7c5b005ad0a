# The backward passes over a filter's stored output; csrc/stored.c has the formulas.

cdef class Stored:
    """v (n, N), K (n, m, N) and F^-1 (n, N, N) of a plan's system, and the disturbances to draw."""

    cdef Plan plan
    cdef ssf_stored stored
    cdef tuple borrowed

    def __cinit__(self, Plan plan not None, innovation, gain, precision, selected, A, B):
        n, s, m, N = len(innovation), len(selected), plan.m, plan.N
        self.plan, self.borrowed = plan, (innovation, gain, precision, selected, A, B)
        if not (plan.covers(n) and all([0 <= i < m + N for i in selected])
                and all([array is not None for array in self.borrowed])):
            raise ValueError("the kernel needs stored results that fit the system")
        self.stored.n_times, self.stored.n_selected = n, s
        self.stored.innovation = <double *> address(innovation, float64, (n, N))
        self.stored.gain = <double *> address(gain, float64, (n, m, N))
        self.stored.precision = <double *> address(precision, float64, (n, N, N))
        self.stored.selected = <ssf_int *> address(selected, np.intp, (s,))
        self.stored.A = <double *> address(A, float64, (n, s, m + N))
        self.stored.B = <double *> address(B, float64, (n, s, s))

    cdef Job job(self, Task task, out) except *:
        cdef Job job = self.plan.job(task, memory_of(out))
        job.system, job.stored, job.order = &self.plan.system, &self.stored, 0
        return job

    def variances(self):
        """Fill A and B, and return the diagonals of N*, (n + 1, m + N)."""
        cdef ssf_outcome outcome
        diagonals = np.empty((self.stored.n_times + 1, self.plan.m + self.plan.N))
        cdef Job job = self.job(STORED_VARIANCES, diagonals)
        if perform(&job, &outcome) != SSF_OK:
            raise ValueError(f"at time {outcome.failed_time} the selected disturbances have a singular "
                             "covariance given y; select fewer, each with a positive variance")
        return diagonals

    def means(self, normals):
        """Return r*, (n + 1, m + N), and the draws of the selected disturbances, (n, s)."""
        n, s = self.stored.n_times, self.stored.n_selected
        stars, drawn = np.empty((n + 1, self.plan.m + self.plan.N)), np.empty((n, s))
        cdef Job job = self.job(STORED_MEANS, stars)
        job.normals, job.drawn = <double *> address(normals, float64, (len(normals), s)), <double *> memory_of(drawn)
        if len(normals) != n:
            raise ValueError("the kernel needs normal numbers for each time")
        perform(&job, NULL)
        return stars, drawn
