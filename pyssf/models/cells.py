"""Read which cells of a block are free, and which of them are tied by a name."""

import numpy as np

from pyssf.inputs.numbers import Marks

# A grid of strings: FIXED, UNNAMED for a free cell that is its own parameter, or a name.
FIXED, UNNAMED = "", "\1"


def read_cells(name: str, given: object, shape: tuple[int, ...]) -> np.ndarray:
    """Read True, False, or a grid of those, of names and of None."""
    grid = np.array(None if isinstance(given, str) else given, object)
    if grid.size == np.prod(shape) and grid.ndim > 0 and sum(n > 1 for n in shape) <= 1:
        grid = grid.reshape(shape)
    cells = np.array([_read_cell(cell) for cell in grid.flat], object).reshape(grid.shape)
    if isinstance(given, str) or cells.shape not in ((), shape) or None in cells.ravel().tolist():
        words = 'True, False, "diagonal"' if name in ("Q", "H") else "True, False"
        raise ValueError(
            f"{name} must be {words} or a mask of shape {shape}, which may hold names and None; "
            f"got {given!r}"
        )
    return np.array(np.broadcast_to(cells, shape))


def _read_cell(cell: object) -> str | None:
    if isinstance(cell, str):
        return str(cell)
    if cell is None or (np.isscalar(cell) and cell in (0, 1)):
        return UNNAMED if cell else FIXED
    return None


def read_noise_cells(name: str, given: object, is_noisy: Marks) -> np.ndarray:
    """Read a covariance matrix's cells. True and "diagonal" cover the rows that have noise."""
    is_diagonal = isinstance(given, str) and given == "diagonal"
    if is_diagonal or (np.isscalar(given) and given == 1):
        if not is_noisy.any():
            raise ValueError(f"{name} is to be free, so it needs starting variances above 0")
        given = np.diag(is_noisy) if is_diagonal else np.outer(is_noisy, is_noisy)
    cells = read_cells(name, given, (len(is_noisy), len(is_noisy)))
    is_free = cells != FIXED
    is_mask = (cells[is_free] == UNNAMED).all()
    if is_mask and (is_free != is_free @ is_free.T).any():
        raise ValueError("a mask for Q or H must mark whole square blocks on the diagonal")
    if (cells != cells.T).any():
        raise ValueError(f"the names in {name} must be symmetric")
    return cells
