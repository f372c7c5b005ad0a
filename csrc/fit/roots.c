/* A covariance matrix as L L', where L has as many columns as the matrix may have rank. Its rows
 * are ordered by their pivots: a small one early on would let the later entries swing freely. */
#include <math.h>

#include "space.h"

/* A row takes over a pivot only if it has this many times the variance there. */
#define BETTER_PIVOT 4.0
#define MOST_SWEEPS 30

ssf_int ssf_count_root_axes(const ssf_covariance *of) {
    return of->rank * (2 * of->size - of->rank + 1) / 2;
}

/* L (size, rank), with its rows in the root's order. */
static double *unpack(const space *s, const root *r, const double *x) {
    ssf_int size = r->of->size, rank = r->of->rank;
    x += r->first_axis;
    for (ssf_int c = 0; c < rank; c++)
        for (ssf_int a = 0; a < size; a++) s->work[a * rank + c] = a < c ? 0 : *x++;
    return s->work;
}

static ssf_int entry_at(const root *r, ssf_int a, ssf_int b) {
    return r->of->entries[r->order[a] * r->of->size + r->order[b]];
}

void ssf_decode_root(const space *s, const root *r, const double *x, double share, double *params) {
    ssf_int size = r->of->size, rank = r->of->rank;
    const double *L = unpack(s, r, x);
    for (ssf_int a = 0; a < size; a++)
        for (ssf_int b = 0; b <= a; b++) {
            double sum = 0;
            for (ssf_int c = 0; c < rank; c++) sum += L[a * rank + c] * L[b * rank + c];
            params[entry_at(r, a, b)] = share * sum;
        }
}

static double square_norm(const double *row, ssf_int first, ssf_int end) {
    double sum = 0;
    for (ssf_int c = first; c < end; c++) sum += row[c] * row[c];
    return sum;
}

/* Swap into row c the row with the most variance `left`, relative to its unit. */
static void choose_pivot(root *r, double *L, ssf_int c, double *left) {
    ssf_int rank = r->of->rank, best = c;
    double most = BETTER_PIVOT * left[c] / r->unit[r->order[c]];
    for (ssf_int a = c + 1; a < r->of->size; a++)
        if (left[a] / r->unit[r->order[a]] > most) best = a, most = left[a] / r->unit[r->order[a]];
    ssf_int index = r->order[c];
    r->order[c] = r->order[best], r->order[best] = index;
    left[c] = left[best];
    for (ssf_int k = 0; k < rank; k++) {
        double value = L[c * rank + k];
        L[c * rank + k] = L[best * rank + k], L[best * rank + k] = value;
    }
}

static void pack(const root *r, const double *L, double *x) {
    x += r->first_axis;
    for (ssf_int c = 0; c < r->of->rank; c++)
        for (ssf_int a = c; a < r->of->size; a++) *x++ = L[a * r->of->rank + c];
}

/* The first columns of the Cholesky factor. A remaining variance within rounding error is zero. */
void ssf_encode_root(const space *s, root *r, const double *params, double share, double *x) {
    ssf_int size = r->of->size, rank = r->of->rank;
    double *L = memset(s->work, 0, (size_t)(size * rank) * sizeof(double)), *left = L + size * rank;
    for (ssf_int c = 0; c < rank; c++) {
        for (ssf_int a = c; a < size; a++) {
            double variance = params[entry_at(r, a, a)] / share;
            left[a] = variance - square_norm(L + a * rank, 0, c);
            if (left[a] < NEGLIGIBLE_VARIANCE * variance) left[a] = 0;
        }
        choose_pivot(r, L, c, left);
        for (ssf_int a = c; a < size && left[c] > 0; a++) {
            double cov = params[entry_at(r, a, c)] / share;
            for (ssf_int k = 0; k < c; k++) cov -= L[a * rank + k] * L[c * rank + k];
            L[a * rank + c] = cov / sqrt(left[c]);
        }
    }
    pack(r, L, x);
}

/* Rotate vectors u and v, whose entries lie `stride` apart. */
static void rotate(double *u, double *v, ssf_int count, ssf_int stride, double cosine,
                   double sine) {
    for (ssf_int k = 0; k < count * stride; k += stride) {
        double first = u[k];
        u[k] = cosine * first + sine * v[k], v[k] = cosine * v[k] - sine * first;
    }
}

void ssf_pivot_root(const space *s, root *r, double *x) {
    ssf_int size = r->of->size, rank = r->of->rank;
    double *L = unpack(s, r, x), *left = L + size * rank;
    for (ssf_int c = 0; c < rank; c++) {
        for (ssf_int a = c; a < size; a++) left[a] = square_norm(L + a * rank, c, rank);
        choose_pivot(r, L, c, left);
        for (ssf_int k = c + 1; k < rank; k++) {
            double *row = L + c * rank, length = hypot(row[c], row[k]);
            if (row[k] != 0)
                rotate(row + c, row + k, size - c, rank, row[c] / length, row[k] / length);
        }
    }
    pack(r, L, x);
}

void ssf_write_root_tangents(space *s, const root *r, const double *x, double share) {
    ssf_int size = r->of->size, rank = r->of->rank, j = r->first_axis;
    const double *L = unpack(s, r, x);
    tangents *t = &s->tangents;
    for (ssf_int c = 0; c < rank; c++)
        for (ssf_int a = c; a < size; a++, j++) {
            t->start[j + 1] = t->start[j];
            for (ssf_int b = c; b < size; b++) {
                t->parameter[t->start[j + 1]] = entry_at(r, a, b);
                t->slope[t->start[j + 1]++] = (1 + (a == b)) * share * L[b * rank + c];
            }
        }
}

/* Jacobi's method: G becomes its eigenvalues, and the rows of V its eigenvectors. */
static void diagonalise(double *G, double *V, ssf_int k) {
    for (ssf_int e = 0; e < k * k; e++) V[e] = e % (k + 1) == 0;
    for (int sweep = 0, n_rotations = 1; sweep < MOST_SWEEPS && n_rotations > 0; sweep++) {
        n_rotations = 0;
        for (ssf_int a = 1; a < k; a++)
            for (ssf_int b = 0; b < a; b++) {
                double off = G[a * k + b], first = G[a * (k + 1)], second = G[b * (k + 1)];
                if (!(fabs(off) > 1e-8 * (fabs(first) + fabs(second)))) continue;
                double angle = atan(2 * off / (first - second)) / 2;
                double cosine = cos(angle), sine = sin(angle);
                rotate(G + a * k, G + b * k, k, 1, cosine, sine);
                rotate(G + a, G + b, k, k, cosine, sine);
                rotate(V + a * k, V + b * k, k, 1, cosine, sine);
                n_rotations++;
            }
    }
}

/* With G the derivative by the matrix, each column of L has the second derivative 2 G. */
bool ssf_add_root_curvature(const space *s, const root *r, double share,
                            block_matrix *information) {
    ssf_int size = r->of->size, j = r->first_axis;
    double *G = s->work, *V = G + size * size;
    bool is_upward = false;
    for (ssf_int c = 0; c < r->of->rank; j += size - c++) {
        ssf_int k = size - c;
        for (ssf_int a = 0; a < k; a++)
            for (ssf_int b = 0; b < k; b++)
                G[a * k + b] = (1 + (a == b)) * share * s->by_parameter[entry_at(r, c + a, c + b)] *
                               sqrt(r->unit[r->order[c + a]]) * sqrt(r->unit[r->order[c + b]]);
        diagonalise(G, V, k);
        for (ssf_int e = 0; e < k; e++) {
            double *v = V + e * k, value = G[e * (k + 1)], curvature = 0;
            for (ssf_int a = 0; a < k; a++) {
                double sd = sqrt(r->unit[r->order[c + a]]), along = v[a] * sd;
                curvature += along * *entry_of(information, j + a, j + a) * along;
                v[a] /= sd;
            }
            is_upward |= value > curvature;
            value *= value > 0 ? UPWARD_SHARE : -1;
            for (ssf_int a = 0; a < k; a++)
                for (ssf_int b = 0; b < k; b++)
                    *entry_of(information, j + a, j + b) += value * v[a] * v[b];
        }
    }
    return is_upward;
}
