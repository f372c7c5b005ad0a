# A model's parameter table, and the kernel's jobs on it.

MAX_FACTORS = SSF_MAX_FACTORS
REPORT = np.dtype([("loglik", float64)] + [
    (name, np.intp) for name in ("verdict", "n_informative", "needs_a_look", "n_evaluations")])
cdef dict KINDS = {"variance": SSF_VARIANCE, "bounded": SSF_BOUNDED, "period": SSF_PERIOD,
                   "ar": SSF_AR, "ma": SSF_MA, "coefficient": SSF_COEFFICIENT}


cdef int require(bint condition) except -1:
    if not condition:
        raise ValueError("the parameter table points outside the model")
    return 0


cdef enum Chore:
    APPLY, EVALUATE, FIT, LINEARISE, FORECAST

cdef struct Errand:
    Chore chore
    const ssf_model *model
    ssf_samples samples
    double *params
    const double *start
    ssf_int count  # of parameter vectors, or of steps
    void *out
    double *var
    uint8_t *flags


cdef int poll_flag(void *user) except -1 nogil:
    return (<volatile char *> user)[0]


cdef class Workspace:
    """The host of one call, with memory that its errands share.

    A worker thread passes `stop`, whose first byte ends the call; it never needs the GIL then. There
    is no BLAS, so threads of ours start none of its.
    """

    cdef ssf_host host
    cdef object stop

    def __cinit__(self, bytearray stop):
        self.host.isa, self.stop = current_isa, stop
        self.host.poll = poll
        if stop:
            self.host.poll, self.host.user = poll_flag, <char *> stop
        self.grow(2 * SPARE_BYTES)

    def __dealloc__(self):
        free(self.host.arena.base)

    cdef int grow(self, size_t n_bytes) except -1:
        cdef char *memory = allocate(n_bytes, 0, False)
        free(self.host.arena.base)
        self.host.arena = ssf_arena(memory, n_bytes, 0, False)
        return 0

    cdef int run(self, Errand *e) except -1 nogil:
        """Return the kernel's status."""
        cdef ssf_host *host = &self.host
        cdef ssf_status status = SSF_NEED_MEMORY
        while status == SSF_NEED_MEMORY:
            if host.arena.used > host.arena.capacity:
                with gil:  # an errand learns its needs as it goes, so it gets room to spare
                    self.grow(3 * host.arena.used // 2 + SPARE_BYTES)
            host.arena.used = 0
            if e.chore == APPLY:
                status = ssf_apply(e.model, e.params, <double *> e.out, host)
            elif e.chore == EVALUATE:
                status = ssf_evaluate(e.model, e.samples, e.params, e.count, <double *> e.out, host)
            elif e.chore == FIT:
                status = ssf_fit(e.model, e.samples, e.start, e.params, host, <ssf_fitted *> e.out)
            elif e.chore == LINEARISE:
                status = ssf_linearise(e.model, &e.samples.each.y, e.params, <double *> e.out,
                                       e.flags, host)
            else:
                status = ssf_forecast(e.model, e.samples.each, e.params, e.count,
                                      ssf_moments(<double *> e.out, e.var, NULL), host)
        if status == SSF_INTERRUPTED and host.user != NULL:
            with gil:
                raise InterruptedError
        return -1 if status == SSF_INTERRUPTED else status


cdef class Samples:
    """Series end to end: series i is y[bounds[i]:bounds[i+1]], with `ahead` more rows of x each."""

    cdef ssf_sample *each
    cdef readonly ssf_int count
    cdef ssf_int n_columns, ahead
    cdef tuple borrowed

    def __cinit__(self, y, x, const ssf_int[::1] bounds=None, ssf_int ahead=0):
        cdef ssf_int i, first, last, n = len(y)
        self.count = 1 if bounds is None else bounds.shape[0] - 1
        require(self.count >= 0 and ahead >= 0 and y.size == n)
        self.n_columns, self.ahead, self.borrowed = 0 if x is None else x.shape[1], ahead, (y, x)
        cdef double *values = <double *> address(y, float64, y.shape)
        cdef double *rows = <double *> address(x, float64, (n + self.count * ahead, self.n_columns))
        self.each = <ssf_sample *> allocate((self.count + 1) * sizeof(ssf_sample), 0)
        for i in range(self.count):
            first, last = 0, n
            if bounds is not None:
                first, last = bounds[i], bounds[i + 1]
            require(0 <= first < last <= n)
            self.each[i].y = ssf_series(values=values + first, n_times=last - first, time_stride=1,
                                        series_stride=0)
            if rows:
                self.each[i].x = rows + (first + i * ahead) * self.n_columns

    def __dealloc__(self):
        free(self.each)


cdef class Table:
    """A skeleton and the terms by which parameters enter it; csrc/ssf_fit.h has the details."""

    cdef ssf_model model
    cdef char *reduced
    cdef tuple borrowed

    def __cinit__(self, ssf_int m, skeleton, phi_index, list parameters, const ssf_int[::1] cells,
                  const double[::1] coefficients, const int32_t[:, ::1] factors, list stationary,
                  bint plain=False):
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
        cdef ssf_arena arena = ssf_arena(NULL, 0, 4096, False)
        cdef ssf_status status = SSF_OK if plain else SSF_NEED_MEMORY
        while status == SSF_NEED_MEMORY:
            free(self.reduced)
            self.reduced = NULL
            self.reduced = allocate(arena.used * 2, 0)
            arena = ssf_arena(self.reduced, arena.used * 2, 0, False)
            with nogil:
                status = ssf_reduce_model(model, &arena)

    def __dealloc__(self):
        free(self.reduced)
        free(self.model.parameters)
        free(self.model.terms)
        free(self.model.stationary)

    cdef Errand errand(self, Chore chore, Samples samples, params, tuple rows) except *:
        """An errand on all samples, with params of shape (*rows, n_parameters)."""
        cdef Errand e
        memset(&e, 0, sizeof(Errand))
        e.chore, e.model = chore, &self.model
        require(params is not None and (chore != FIT or params.flags.writeable))
        e.params = <double *> address(params, float64, (*rows, self.model.n_parameters))
        if chore != APPLY:
            require(samples is not None and samples.n_columns == self.model.n_columns)
            e.samples = ssf_samples(samples.each, samples.count)
        return e

    def apply(self, params):
        """The cells at these parameters, or None if a block is not stationary."""
        cdef Errand e = self.errand(APPLY, None, params, ())
        cdef Workspace work = Workspace(None)
        cells = np.empty(ssf_count_cells(&self.model))
        e.out = address(cells, float64, cells.shape)
        with nogil:
            status = work.run(&e)
        return cells if status == SSF_OK else None

    def evaluate(self, Samples samples, params, stop=None):
        """The joint log-likelihood of the samples at each row of params."""
        cdef Errand e = self.errand(EVALUATE, samples, params, (len(params),))
        cdef Workspace work = Workspace(stop)
        logliks = np.empty(len(params))
        e.count, e.out = len(params), address(logliks, float64, logliks.shape)
        with nogil:
            work.run(&e)
        return logliks

    def fit(self, Samples samples, params, start, Factors factors=None):
        """Replace the NaNs in params by estimates from all samples; return the kernel's report."""
        cdef ssf_fitted fitted
        cdef Errand e = self.errand(FIT, samples, params, ())
        cdef Workspace work = Workspace(None)
        cdef ssf_model model = self.model if factors is None else factors.attached(self.model, samples)
        e.model, e.start, e.out = &model, <double *> address(start, float64, params.shape), &fitted
        with nogil:
            work.run(&e)
        return fitted

    def linearise(self, Samples samples, params, Factors factors not None):
        """The values of the cells that vary, and whether a factor was out of range at each time."""
        cdef Errand e = self.errand(LINEARISE, samples, params, ())
        cdef Workspace work = Workspace(None)
        cdef ssf_model model = factors.attached(self.model, samples)
        data = np.zeros((factors.n_times, factors.factors.n_columns))
        clamped = np.zeros(factors.n_times, np.uint8)
        e.model, e.out, e.flags = &model, memory_of(data), <uint8_t *> memory_of(clamped)
        with nogil:
            status = work.run(&e)
        if status != SSF_OK or not np.isfinite(params).all():
            raise ValueError("the nonlinear filter broke down")
        return data, clamped

    def fit_each(self, Samples samples, params, start, stop):
        """Fit each sample, in its row of params. Returns the reports as a structured array."""
        cdef Errand e = self.errand(FIT, samples, params, (samples.count,))
        cdef Workspace work = Workspace(stop)
        cdef ssf_fitted fitted
        cdef ssf_int i
        cdef const double *starts = <double *> address(start, float64, params.shape)
        reports = np.empty(samples.count, REPORT)
        cdef double[:] logliks = reports["loglik"]
        cdef ssf_int[:] verdicts = reports["verdict"], counts = reports["n_informative"]
        cdef ssf_int[:] looks = reports["needs_a_look"], evaluations = reports["n_evaluations"]
        e.out = &fitted
        with nogil:
            for i in range(samples.count):
                e.samples = ssf_samples(samples.each + i, 1)
                e.start = starts + i * self.model.n_parameters if starts else NULL
                work.run(&e)
                logliks[i], verdicts[i], counts[i] = fitted.loglik, fitted.verdict, fitted.n_informative
                looks[i], evaluations[i] = fitted.needs_a_look, fitted.n_evaluations
                e.params += self.model.n_parameters
                if work.host.user != NULL and poll_flag(work.host.user):
                    break
        return reports

    def forecast_each(self, Samples samples, params, stop):
        """Means and variances, (2, count, ahead); NaN for a sample that has none."""
        cdef Errand e = self.errand(FORECAST, samples, params, (samples.count,))
        cdef Workspace work = Workspace(stop)
        cdef ssf_int i
        require(samples.ahead > 0)
        moments = np.empty((2, samples.count, samples.ahead))
        cdef double[:, :, ::1] out = moments
        e.count = samples.ahead
        with nogil:
            for i in range(samples.count):
                e.samples, e.out, e.var = ssf_samples(samples.each + i, 1), &out[0, i, 0], &out[1, i, 0]
                if work.run(&e) != SSF_OK:
                    out[:, i, :] = NAN
                e.params += self.model.n_parameters
                if work.host.user != NULL and poll_flag(work.host.user):
                    break
        return moments
