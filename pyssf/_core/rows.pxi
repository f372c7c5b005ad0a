# The two loops behind inputs/panels/row_store.py, which explains the layout.

cdef enum:
    FIRST_KEPT, ARCHIVE_START, N_ARCHIVED, RECENT_START, LENGTH, LAYOUT_FIELDS


cdef struct StoredRows:
    const double *archive
    const double *recent
    const ssf_int *layout  # (count, LAYOUT_FIELDS)
    ssf_int count, width, archive_length, recent_length


cdef StoredRows stored_rows(archive, recent, layout) except *:
    cdef StoredRows rows
    rows.count, rows.width = len(layout), archive.shape[1]
    rows.archive_length, rows.recent_length = len(archive), len(recent)
    rows.archive = doubles(archive, rows.archive_length * rows.width)
    rows.recent = doubles(recent, rows.recent_length * rows.width)
    rows.layout = integers(layout, rows.count * LAYOUT_FIELDS)
    return rows


cdef int copy_rows(StoredRows *rows, ssf_int i, ssf_int first, double *out) except -1:
    """Copy series i from a row to its end."""
    cdef const ssf_int *at = rows.layout + i * LAYOUT_FIELDS
    cdef ssf_int split = max(first, at[N_ARCHIVED]), n_old = split - first, n_new = at[LENGTH] - split
    cdef ssf_int old = at[ARCHIVE_START] + first, new = at[RECENT_START] + split - at[N_ARCHIVED]
    require(first >= at[FIRST_KEPT] and n_new >= 0)
    require(n_old == 0 or 0 <= old <= rows.archive_length - n_old)
    require(n_new == 0 or 0 <= new <= rows.recent_length - n_new)
    if n_old > 0:
        memcpy(out, rows.archive + old * rows.width, n_old * rows.width * sizeof(double))
    if n_new > 0:
        memcpy(out + n_old * rows.width, rows.recent + new * rows.width, n_new * rows.width * sizeof(double))
    return 0


def gather_rows(archive, recent, layout, first_rows):
    """The rows of each series from one on, end to end, and their bounds."""
    cdef StoredRows rows = stored_rows(archive, recent, layout)
    cdef const ssf_int *first = integers(first_rows, rows.count)
    cdef ssf_int i, length
    bounds = empty(rows.count + 1, intp)
    cdef ssf_int *ends = integers(bounds, rows.count + 1)
    ends[0] = 0
    for i in range(rows.count):
        length = rows.layout[i * LAYOUT_FIELDS + LENGTH]
        require(0 <= first[i] <= length and length - first[i] <= rows.archive_length + rows.recent_length)
        ends[i + 1] = ends[i] + length - first[i]
    values = empty((ends[rows.count], rows.width))
    cdef double *out = <double *> memory_of(values)
    for i in range(rows.count):
        copy_rows(&rows, i, first[i], out + ends[i] * rows.width)
    return values, bounds


def write_rows(archive, recent, layout, series, row_numbers, values):
    """New recent rows and their layout, with some rows replaced, or added in order."""
    cdef StoredRows rows = stored_rows(archive, recent, layout)
    cdef ssf_int i, k, count = len(series), total = 0
    cdef const ssf_int *whose = integers(series, count)
    cdef const ssf_int *numbers = integers(row_numbers, count)
    cdef const double *given = doubles(values, count * rows.width)
    new_layout = empty((rows.count, LAYOUT_FIELDS), intp)
    cdef ssf_int *table = <ssf_int *> memory_of(new_layout)
    cdef ssf_int *at
    memcpy(table, rows.layout, rows.count * LAYOUT_FIELDS * sizeof(ssf_int))
    for k in range(count):
        require(0 <= whose[k] < rows.count)
        at = table + whose[k] * LAYOUT_FIELDS
        require(0 <= numbers[k] <= at[LENGTH])
        at[N_ARCHIVED], at[LENGTH] = min(at[N_ARCHIVED], numbers[k]), max(at[LENGTH], numbers[k] + 1)
    for i in range(rows.count):
        at = table + i * LAYOUT_FIELDS
        require(0 <= at[N_ARCHIVED] <= at[LENGTH])
        at[RECENT_START], total = total, total + at[LENGTH] - at[N_ARCHIVED]
    new_recent = empty((total, rows.width))
    cdef double *out = <double *> memory_of(new_recent)
    for i in range(rows.count):
        at = table + i * LAYOUT_FIELDS
        copy_rows(&rows, i, at[N_ARCHIVED], out + at[RECENT_START] * rows.width)
    for k in range(count):
        at = table + whose[k] * LAYOUT_FIELDS
        memcpy(out + (at[RECENT_START] + numbers[k] - at[N_ARCHIVED]) * rows.width,
               given + k * rows.width, rows.width * sizeof(double))
    return new_recent, new_layout
