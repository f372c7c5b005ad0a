# A model's parameter table, and the kernel's jobs on it.

MAX_FACTORS = SSF_MAX_FACTORS
cdef dict KINDS = {"variance": SSF_VARIANCE, "bounded": SSF_BOUNDED, "period": SSF_PERIOD,
                   "ar": SSF_AR, "ma": SSF_MA, "coefficient": SSF_COEFFICIENT}


cdef int require(bint condition) except -1:
    if not condition:
        raise ValueError("the parameter table points outside the model")
    return 0


cdef class Table:
    """A skeleton and the terms by which parameters enter it; csrc/ssf_fit.h has the details."""

    cdef ssf_model model
    cdef tuple borrowed

    def __cinit__(self, ssf_int m, skeleton, phi_index, list parameters, const ssf_int[::1] cells,
                  const double[::1] coefficients, const int32_t[:, ::1] factors, list stationary):
        cdef ssf_model *model = &self.model
        cdef ssf_int i, f, k = len(parameters)
        require(m > 0 and skeleton is not None and factors.shape[1] == SSF_MAX_FACTORS)
        require(cells.shape[0] == coefficients.shape[0] == factors.shape[0])
        self.borrowed = skeleton, phi_index
        model.n_states, model.n_parameters = m, k
        model.n_terms, model.n_stationary = cells.shape[0], len(stationary)
        model.n_columns = 0 if phi_index is None else phi_index.max() + 1
        model.skeleton = <double *> address(skeleton, float64, (ssf_count_cells(model),))
        model.phi_index = <int32_t *> address(phi_index, np.int32, (m + 1, m))
        model.parameters = <ssf_parameter *> allocate((k + 1) * sizeof(ssf_parameter), 0)
        model.terms = <ssf_term *> allocate((model.n_terms + 1) * sizeof(ssf_term), 0)
        model.stationary = <ssf_states *> allocate((len(stationary) + 1) * sizeof(ssf_states), 0)
        cdef ssf_parameter *p
        for i in range(k):
            p = &model.parameters[i]
            p[0] = parameters[i] | {"kind": KINDS[parameters[i]["kind"]]}
            require(p.column < model.n_columns and p.damping < k and 0 <= p.state < m)
            require(p.lag in (0, 1) or i > 0 and p.lag == model.parameters[i - 1].lag + 1)
        for i in range(model.n_terms):
            require(0 <= cells[i] < ssf_count_cells(model))
            model.terms[i].cell, model.terms[i].coefficient = cells[i], coefficients[i]
            for f in range(SSF_MAX_FACTORS):
                require(0 <= factors[i, f] <= 3 * k)
                model.terms[i].factors[f] = factors[i, f]
        for i, (first, count) in enumerate(stationary):
            require(0 <= first < first + count <= m)
            model.stationary[i] = ssf_states(first, count)

    def __dealloc__(self):
        free(self.model.parameters)
        free(self.model.terms)
        free(self.model.stationary)

    cdef Job job(self, Task task, params, tuple rows, y, x) except *:
        """A job on params (*rows, n_parameters), and on y (n, 1) and x (n, n_columns) if given."""
        cdef Job job
        memset(&job, 0, sizeof(Job))
        job.task, job.model, job.order = task, &self.model, self.model.n_states
        require(params is not None)
        job.params = <double *> address(params, float64, (*rows, self.model.n_parameters))
        if task != APPLY:
            require(len(y) > 0 and (x is None) == (self.model.phi_index == NULL))
            job.y = ssf_series(values=<double *> address(y, float64, (len(y), 1)), n_times=len(y),
                               time_stride=1, series_stride=0)
            job.x = <double *> address(x, float64, (len(y), self.model.n_columns))
        return job

    def apply(self, params):
        """The cells at these parameters, or None if a block is not stationary."""
        cdef Job job = self.job(APPLY, params, (), None, None)
        cells = np.empty(ssf_count_cells(&self.model))
        job.out = address(cells, float64, cells.shape)
        return cells if perform(&job, NULL) == SSF_OK else None

    def evaluate(self, y, x, params):
        """The log-likelihood at each row of params."""
        cdef Job job = self.job(EVALUATE, params, (len(params),), y, x)
        logliks = np.empty(len(params))
        job.count, job.out = len(params), address(logliks, float64, logliks.shape)
        perform(&job, NULL)
        return logliks

    def fit(self, y, x, params, start):
        """Replace the NaNs in params by estimates, and return the kernel's report."""
        cdef ssf_fitted fitted
        cdef Job job = self.job(FIT, params, (), y, x)
        require(params.flags.writeable)
        memset(&fitted, 0, sizeof(ssf_fitted))
        job.start, job.out = <double *> address(start, float64, params.shape), &fitted
        perform(&job, NULL)
        return fitted
