# The multiplicative seasonal terms of a model; csrc/ssf_fit.h has the details.

cdef class Multiplicative:
    """How to linearise the terms, each (first state, count), and where in the matrices."""

    cdef ssf_multiplicative form
    cdef ssf_int m, n_times
    cdef tuple borrowed

    def __cinit__(self, int method, terms, phi_index, omega_index, delta_index, guess, n_guessed):
        self.n_times, self.m = n, m = guess.shape
        self.borrowed = terms, phi_index, omega_index, delta_index, guess
        cdef ssf_multiplicative *f = &self.form
        f.method, f.n_terms, f.n_guessed = <ssf_linearisation> method, len(terms), n_guessed
        f.n_columns = 1 + max(phi_index.max(), omega_index.max(), delta_index.max())
        f.terms = <ssf_states *> address(terms, np.intp, (len(terms), 2))
        f.phi_index = <int32_t *> address(phi_index, np.int32, (m + 1, m))
        f.omega_index = <int32_t *> address(omega_index, np.int32, (m + 1, m + 1))
        f.delta_index = <int32_t *> address(delta_index, np.int32, (m + 1,))
        f.guess = <double *> address(guess, float64, (n, m))
        require(0 <= method <= 3 and len(terms) > 0)
        for first, count in terms.tolist():
            require(0 <= first < first + count <= m)
            if method <= 1:
                require(phi_index[m, first] >= 0 and (method == 0 or delta_index[m] >= 0))
            else:
                require(phi_index[first, first] >= 0 and omega_index[first, first] >= 0)
                require(method == 3 or delta_index[first] >= 0)

    cdef ssf_model attached(self, ssf_model model, Samples samples) except *:
        require(samples.count == 1 and samples.each.y.n_times == self.n_times)
        require(model.n_states == self.m and model.n_columns == 0 and model.is_screened)
        require(model.family == NULL)
        model.multiplicative, model.reduced = &self.form, NULL
        return model
